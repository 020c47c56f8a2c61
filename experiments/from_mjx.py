"""An example: MJX gives the masses and the contacts, and jaxlcp the exact friction.

A crate with four feet and a swinging arm stands on a slope of 20°.
It needs `pip install ".[mjx]"`.
"""

import importlib
from typing import Any

import jax
import jax.numpy as jnp

import jaxlcp

mujoco: Any = importlib.import_module("mujoco")
mjx: Any = importlib.import_module("mujoco.mjx")

XML = """
<mujoco>
  <option timestep="0.005" gravity="3.355 0 -9.218" cone="elliptic"/>
  <default><geom friction="0.5" size="0.02" contype="0"/></default>
  <worldbody>
    <geom type="plane" size="5 5 0.1" contype="1"/>
    <body pos="0 0 0.12">
      <freejoint/>
      <geom type="box" size="0.3 0.2 0.1" conaffinity="0"/>
      <geom pos="0.3 0.2 -0.1"/> <geom pos="0.3 -0.2 -0.1"/>
      <geom pos="-0.3 0.2 -0.1"/> <geom pos="-0.3 -0.2 -0.1"/>
      <body pos="0 0 0.12">
        <joint axis="0 0 1" damping="0.5"/>
        <geom type="box" size="0.2 0.02 0.01" pos="0.2 0 0" conaffinity="0"/>
      </body>
    </body>
  </worldbody>
</mujoco>
"""
STEPS = 200
PUSH_BACK = 0.2  # The share of an overlap that a step removes.


def contact_jacobian(model: Any, data: Any, contact: Any) -> jax.Array:
    """From the joints' velocities to that of one contact, with its normal first."""
    bodies = jnp.asarray(model.geom_bodyid)[contact.geom]
    first, second = (mjx.jac(model, data, contact.pos, body)[0] for body in bodies)
    return contact.frame @ (second - first).T


def step(model: Any, data: Any, mu: jax.Array) -> tuple[Any, jaxlcp.Solution]:
    """In the place of `mjx.step`."""
    dt = model.opt.timestep
    for stage in mjx.fwd_position, mjx.fwd_velocity, mjx.fwd_actuation, mjx.fwd_acceleration:
        data = stage(model, data)
    contacts = data._impl.contact  # Some slots may be far from touching. Their gap keeps them open.
    J = jax.vmap(contact_jacobian, (None, None, 0))(model, data, contacts).reshape(-1, model.nv)
    response = jnp.linalg.solve(mjx.full_m(model, data), J.T)
    unhindered = data.qvel + dt * data.qacc_smooth
    gap = jnp.where(contacts.dist > 0, 1, PUSH_BACK) * contacts.dist
    q = (J @ unhindered).at[::3].add(gap / dt)
    solution = jaxlcp.solve(J @ response, q, friction=jaxlcp.Coulomb(mu))
    velocity = unhindered + response @ solution.z
    moved = mjx.euler(model, data.replace(qacc=(velocity - data.qvel) / dt))
    return moved, solution


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    scene = mujoco.MjModel.from_xml_string(XML)
    scene.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_EULERDAMP  # It would overwrite qacc.
    model = mjx.put_model(scene)
    start = mjx.make_data(model)
    start = start.replace(qvel=start.qvel.at[-1].set(1.0))

    def slide(mu: jax.Array) -> tuple[jax.Array, jax.Array]:
        end, solutions = jax.lax.scan(lambda data, _: step(model, data, mu), start, length=STEPS)
        return end.qpos[0], solutions.converged.all()

    @jax.jit
    def with_slope(mu: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return jax.jvp(slide, (mu,), (jnp.ones_like(mu),), has_aux=True)

    soft = mujoco.MjData(scene)
    soft.qvel[-1] = 1.0
    mujoco.mj_step(scene, soft, STEPS)
    print(f"μ = 0.5, by MuJoCo's own contacts: it creeps {1e3 * soft.qpos[0]:.3f} mm in a second")
    down, _, into = scene.opt.gravity
    for mu in 0.5, 0.3:
        distance, slope, converged = with_slope(jnp.asarray(mu))
        expected = max(down + mu * into, 0) / 2
        print(f"μ = {mu}: {1e3 * distance:.3f} mm, {1e3 * expected:.0f} by the formula; ", end="")
        print(f"its derivative by μ is {slope:.3f} m")
        assert converged and abs(distance - expected) <= 1e-9 + 0.01 * expected
        assert abs(slope - into / 2 * (expected > 0)) <= 0.05


if __name__ == "__main__":
    main()
