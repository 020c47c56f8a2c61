"""The kinds of problem with contacts, and Coulomb friction on them."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from .factored import Factored
from .families import Draw, laplacian, nonsymmetric, on_bounds, scattered
from .planted import Planted
from .planted_friction import PlantedFriction

_OPEN, _STICKS, _SLIDES = range(3)


def mechanism(draw: Draw) -> Planted:
    """Contacts in every state, a few of them frictionless, and then a quarter of other rows."""
    count = 3 * draw.n // 4 // draw.dimension
    rows = nonsymmetric(draw._replace(digits=draw.digits / 2))
    return _with_contacts(draw, rows, draw.rng.integers(3, size=count))


def pad(draw: Draw) -> Planted:
    """An elastic pad on a rough floor. Its matrix is sparse."""
    d = draw.dimension
    surface = laplacian(draw.n // d, d - 1)
    soft = draw.condition() ** -0.5 * scipy.sparse.eye_array(surface.shape[0])
    A: Any = scipy.sparse.kron(surface + soft, 0.2 + np.diag(1 + draw.sizes(d)), "csr")
    A.sort_indices()
    zero = np.zeros(A.shape[0])
    rows = on_bounds(draw, A, zero, zero)
    return _with_contacts(draw, rows, draw.rng.integers(3, size=surface.shape[0]))


def grasp(draw: Draw) -> Planted:
    """More rows than freedoms. Contacts stick or are open, and only the velocities are unique."""
    rng = draw.rng
    n = draw.n
    m = n // 2
    J = rng.normal(size=(n, m)) / math.sqrt(m)
    inverse_mass = draw.condition() ** (-rng.random(m) / 2)
    A, dA = ((J * d) @ J.T for d in (inverse_mass, inverse_mass * rng.normal(size=m)))
    dq = J @ (inverse_mass * rng.normal(size=m))
    zero = np.zeros(n)
    rows = Planted(A, dA, zero, zero, zero, zero, dq, zero, (J * inverse_mass).T)
    state = np.where(rng.random(n // draw.dimension) < rng.choice([0.2, 0.9]), _STICKS, _OPEN)
    return _with_contacts(draw, rows, state)


def scene(draw: Draw) -> Planted:
    """Compliant contacts between random bodies. With friction, the last quarter are other rows."""
    rng = draw.rng
    d = draw.dimension or 1
    factors = Factored.random(rng, draw.n, d, draw.condition() ** 0.5)
    change = factors.change(rng)
    rows = scattered(draw, factors.matrix())
    rows = dataclasses.replace(rows, dA=change.matrix(), factors=(factors, change))
    if not draw.dimension:
        return rows
    return _with_contacts(draw, rows, rng.integers(3, size=3 * draw.n // 4 // d))


def _with_contacts(draw: Draw, rows: Planted, state: np.ndarray) -> PlantedFriction:
    """That problem, with contacts in these states in place of its first rows."""
    rng = draw.rng
    count = len(state)
    d = draw.dimension
    is_open, sticks, slides = (state == each for each in (_OPEN, _STICKS, _SLIDES))
    mu = rng.uniform(0.1, 1, count) * (sticks | (rng.random(count) < 0.9))
    way = rng.normal(size=(count, d - 1))
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    load = draw.sizes(count) * ~is_open
    grip = mu * load * np.where(slides, 1, rng.uniform(0, 0.8, count))
    z = np.column_stack([load, -grip[:, None] * way])
    w = np.column_stack([draw.sizes(count) * is_open, (draw.sizes(count) * ~sticks)[:, None] * way])

    first = {"z": z, "w": w, "lower": z - np.inf, "upper": z + np.inf}
    fields = {field.name: getattr(rows, field.name) for field in dataclasses.fields(rows)}
    fields |= {name: np.r_[x.ravel(), fields[name][x.size :]] for name, x in first.items()}
    return PlantedFriction(**fields, mu=mu, d_mu=mu * rng.normal(size=count), dimension=d)
