"""Nonlinear problems of markets and games. Each gives the arguments of `solve_nonlinear`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Arguments = dict[str, Any]

_CONGESTION = 1e-4  # What each unit on a route adds to its cost. It makes the shipments unique.
_INTERVAL = 0.3  # The seconds of a player's time step.
_EFFORT = 0.1  # The weight of a player's accelerations, beside the miss of its goal.


def kojima_shindo() -> Arguments:
    """Kojima and Shindo's four quadratics, which are not monotone.

    The solutions are (1, 0, 3, 0) and (√6/2, 0, 0, ½), which is degenerate. The tangent LCP at
    the start has none. `args` holds the constant terms.

    >>> jaxlcp.solve_nonlinear(**jaxlcp.gallery.kojima_shindo()).status
    <Status.CONVERGED: 0>
    """
    return {"F": _quadratics, "z0": np.zeros(4), "args": np.array([-6.0, -2, -9, -3])}


def _quadratics(z: jax.Array, constants: jax.Array) -> jax.Array:
    # The factors of z₁², z₁z₂, z₂², z₁, z₃ and z₄.
    factors = [[3, 2, 2, 0, 1, 3], [2, 0, 1, 1, 10, 2], [3, 1, 2, 0, 2, 9], [1, 0, 3, 0, 2, 3]]
    terms = jnp.stack([z[0] ** 2, z[0] * z[1], z[1] ** 2, z[0], z[2], z[3]])
    return jnp.array(factors, z.dtype) @ terms + constants


def billups() -> Arguments:
    """Billups's F(z) = (z − 1)² − 1.01, whose residual has a local minimum beside the start."""
    return {"F": _parabola, "z0": np.zeros(1), "args": 1.01}


def _parabola(z: jax.Array, depth: jax.Array) -> jax.Array:
    return jnp.square(z - 1) - depth


def cournot() -> Arguments:
    """The oligopoly of Murphy, Sherali and Soyster. z holds the outputs of five firms.

    F is each firm's marginal cost less its marginal revenue. Two of its slopes are infinite at 0.
    `args` has the firms' `cost` and `beta`, and the `elasticity` of demand.
    """
    args = {"cost": np.linspace(10, 2, 5), "beta": np.linspace(1.2, 0.8, 5), "elasticity": 1.1}
    return {"F": _marginal_losses, "z0": np.ones(5), "args": args}


def _marginal_losses(output: jax.Array, args: Arguments) -> jax.Array:
    total = output.sum()
    price = (total / 5000) ** (-1 / args["elasticity"])
    revenue = price * (1 - output / (args["elasticity"] * total))
    return args["cost"] + (output / 5) ** (1 / args["beta"]) - revenue


def mathiesen() -> Arguments:
    """Mathiesen's economy. z holds the level of one activity, and the prices of three goods.

    Prices have no unit, so the Jacobian is singular at every solution, and F is not defined where
    they are 0. `args` is the share of income that is spent on the first good.
    """
    return {"F": _excesses, "z0": np.ones(4), "args": 0.9}


def _excesses(z: jax.Array, share: jax.Array) -> jax.Array:
    level, prices = z[0], z[1:]
    made, owned = np.array([[1, -1, -1], [0, 5, 3]], z.dtype)
    spent = (owned @ prices) * jnp.stack([share, 1 - share])
    bought = jnp.append(spent / prices[:2], 0)
    return jnp.append(-made @ prices, owned + level * made - bought)


def markets(regions: int = 12, seed: int = 0) -> Arguments:
    """Trade in one good between random regions, on routes that carry at most 60 units.

    z holds the regions² shipments, by origin, then the producers' prices, and then the consumers'.
    `args` has the `freight` for a unit of `distance`. It also has each region's `supply` and
    `demand` at a price of 1, and their constant `supply_elasticity` and `demand_elasticity`.
    """
    rng = np.random.default_rng(seed)
    places = rng.random((regions, 2))
    args: Arguments = {"freight": 1.0, "distance": np.hypot(*(places[:, None] - places).T)}
    args["supply"], args["demand"] = 10 ** rng.uniform(0, 3, (2, regions))
    args["supply_elasticity"], args["demand_elasticity"] = rng.uniform(0.3, 2, (2, regions))
    is_route = np.arange(regions * (regions + 2)) < regions**2
    upper = np.where(is_route, 60, np.inf)
    return {"F": _imbalances, "z0": np.where(is_route, 0.0, 1), "args": args, "upper": upper}


def _imbalances(z: jax.Array, args: Arguments) -> jax.Array:
    table = z.reshape(-1, len(args["supply"]))
    shipped, received, paid = table[:-2], table[-2], table[-1]
    transport = args["freight"] * args["distance"] + _CONGESTION * shipped
    unsold = args["supply"] * received ** args["supply_elasticity"] - shipped.sum(axis=1)
    unbought = shipped.sum(axis=0) - args["demand"] / paid ** args["demand_elasticity"]
    return jnp.vstack([received[:, None] + transport - paid, unsold, unbought]).ravel()


def crossing(players: int = 3, steps: int = 12, seed: int = 0) -> Arguments:
    """A game in which points cross a circle of radius 2, and keep apart. It is not monotone.

    z holds the accelerations, within ±1, and then a multiplier for each time step and each pair.
    `args` has the players' `starts`, and the `distance` that they have to keep.
    """
    places = np.arange(players) + 0.3 * np.random.default_rng(seed).random(players)
    angles = 2 * np.pi * places / players
    starts = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    args = {"starts": starts, "distance": 1.0, "steps": steps}
    pairs = players * (players - 1) // 2
    is_control = np.arange(steps * (2 * players + pairs)) < steps * 2 * players
    bounds = {"lower": np.where(is_control, -1.0, 0), "upper": np.where(is_control, 1, np.inf)}
    return {"F": _optimality, "z0": np.zeros(len(is_control)), "args": args, **bounds}


def _optimality(z: jax.Array, args: Arguments) -> jax.Array:
    starts = args["starts"]
    controls, multipliers = jnp.split(z, [args["steps"] * starts.size])
    one, other = np.triu_indices(len(starts), 1)

    def lagrangian(controls: jax.Array) -> tuple[jax.Array, jax.Array]:
        velocities = _INTERVAL * controls.reshape(-1, *starts.shape).cumsum(axis=0)
        places = starts + _INTERVAL * velocities.cumsum(axis=0)
        squares = jnp.square(places[:, one] - places[:, other]).sum(axis=-1)
        room = squares.ravel() - args["distance"] ** 2
        cost = _EFFORT * jnp.square(controls).sum() + jnp.square(places[-1] + starts).sum()
        return cost - multipliers @ room, room

    return jnp.concatenate(jax.grad(lagrangian, has_aux=True)(controls))
