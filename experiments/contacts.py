"""A tuned budget of sweeps on contacts that change, beside an engine's kernel and other peers."""

import bisect
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

import jaxlcp
from jaxlcp._support.stopwatch import timed
from jaxlcp.gallery import Spheres

from . import _coulomb
from ._accelerated import GRADIENTS, RestartedGaussSeidel
from ._engine import sequential_impulses
from ._hard_scenes import Scene, close_packing, stack_of_cubes, tray
from ._measure import race
from ._report import Report, Row, parser, progress

BUDGET = 20
MU = 0.5
_PLAIN = jaxlcp.PSOR(ordering="multicolour")
_LAW = jaxlcp.Coulomb(MU)
_STRIDE, _FRAMES = 60, 3  # Frames are taken after one, two and three seconds.
_LADDER = 0, 20, 25, 30, 40, 50, 65, 80, 100, 125, 160, 200  # Of sweeps. No peer gets more.
_REPEATS = 25  # Of a budget on one problem, in the search for blow-ups.
_ROUGHNESS = 0.0, 0.5, 2.0, 9.0
_OMEGAS = np.linspace(1, 1.9, 10)


class Frame(NamedTuple):
    """As an engine has it after finding the contacts."""

    J: Any
    bodies: Any
    inverse_mass: Any
    q: Any

    @classmethod
    def of(cls, spheres: Spheres) -> Self:
        op, q = spheres.problem()
        return cls(*map(np.asarray, (op.values, spheres._contacts().bodies, op._inverse_mass, q)))

    @property
    def operator(self) -> Any:
        return jaxlcp.contacts(*self[:3])


Solver = Callable[[Frame, int], Any]
"""From a frame and a number of sweeps to z."""


@functools.partial(jax.jit, static_argnums=(2, 3))
def simulated(spheres: Spheres, method: Any, sweeps: int, steps: int) -> tuple[Spheres, jax.Array]:
    """Also the mean overlap after each step."""

    def step(spheres: Spheres, _: None) -> tuple[Spheres, jax.Array]:
        op, q = spheres.problem()
        z = jaxlcp.unroll(op, q, method, sweeps, friction=_LAW, z0=spheres.warm_start).z
        return (moved := spheres.advanced(z)), moved.overlaps.mean()

    return jax.lax.scan(step, spheres, length=steps)


def frames(side: int, layers: int, seeds: Sequence[int]) -> list[Frame]:
    found = []
    for seed in seeds:
        spheres = Spheres.dropped(side, layers, seed, dtype="float64")
        for _ in range(_FRAMES):
            found.append(Frame.of(spheres := simulated(spheres, _PLAIN, BUDGET, _STRIDE)[0]))
    return found


@functools.partial(jax.jit, static_argnums=2)
def unrolled(method: Any, frame: Frame, sweeps: int) -> jax.Array:
    return jaxlcp.unroll(frame.operator, frame.q, method, sweeps, friction=_LAW).z


def _stopped(method: Any, frame: Frame, sweeps: int) -> Any:
    """The same z, from one program for any number of sweeps."""
    options: Any = {"friction": _LAW, "atol": 0.0, "max_iterations": sweeps}
    return jaxlcp.solve(frame.operator, frame.q, method, **options).z


def _engine(omega: float, restarted: bool = False) -> Solver:
    return lambda frame, sweeps: sequential_impulses(*frame, MU, sweeps, omega, restarted)


def matched(tuned: Any, unseen: list[Frame]) -> list[Row]:
    """The sweeps to the same geometric mean of the errors. Constants are the best for just that."""
    matrices = [frame.operator._on_host() for frame in unseen]
    mu = np.full(len(unseen[0].J), MU)

    def error(solver: Solver, sweeps: int) -> float:
        pairs = zip(matrices, unseen, strict=True)
        errors = [_coulomb.error(A, frame.q, mu, solver(frame, sweeps)) for A, frame in pairs]
        return float(np.log(errors).mean())

    def needs(solver: Solver) -> float:
        """Not a bisection from the start, since accelerated methods may diverge later."""
        for fewer, more in itertools.pairwise(_LADDER):
            if error(solver, more) <= goal:
                return bisect.bisect(
                    range(more), False, fewer, key=lambda k: error(solver, k) <= goal
                )
        return np.inf

    goal = error(functools.partial(unrolled, tuned), BUDGET)
    omega = min(_OMEGAS, key=lambda omega: needs(_engine(omega)))
    gradients = min(GRADIENTS, key=lambda method: needs(functools.partial(_stopped, method)))
    own = unrolled(RestartedGaussSeidel(), unseen[0], BUDGET)
    assert np.allclose(own, _engine(1.0, restarted=True)(unseen[0], BUDGET))
    in_numba = {
        "Gauss–Seidel": _engine(1.0),
        f"best ω, {omega:.1f}": _engine(omega),
        "restarted Nesterov": _engine(1.0, restarted=True),
    }
    in_jax = {
        "Gauss–Seidel": _PLAIN,
        "restarted Nesterov": RestartedGaussSeidel(ordering="multicolour"),
        f"accelerated gradients, {gradients.size:.2f}": gradients,
    }
    on_device = jax.device_put(unseen)
    runs = [("tuned", "JAX", functools.partial(unrolled, jax.device_put(tuned)), BUDGET)]
    runs += [(name, "Numba", solver, needs(solver)) for name, solver in in_numba.items()]
    for name, method in in_jax.items():
        sweeps = needs(functools.partial(_stopped, method))
        runs.append((name, "JAX", functools.partial(unrolled, jax.device_put(method)), sweeps))

    def each(kind: str, solver: Solver, sweeps: float) -> list[Any]:
        given = on_device if kind == "JAX" else unseen
        count = int(min(sweeps, _LADDER[-1]))
        return [jax.block_until_ready(solver(frame, count)) for frame in given]

    times = race(*(functools.partial(each, *run[1:]) for run in runs))
    return [
        {"method": name, "in": kind, "sweeps": sweeps, "ms": time / len(unseen)}
        | {"time over tuned": time / times[0]}
        for (name, kind, _, sweeps), time in zip(runs, times, strict=True)
    ]


def growth(tuned: Any, sides: Sequence[int], layers: int, seed: int) -> list[Row]:
    """One solve in float32. Its memory is the workspace that XLA reserves."""
    scenes = (Spheres.dropped(side, layers, seed) for side in sides)
    given = [jax.device_put(Frame.of(simulated(s, tuned, BUDGET, _STRIDE)[0])) for s in scenes]
    programs = [timed(unrolled.lower(tuned, frame, BUDGET).compile) for frame in given]
    pairs = list(zip(programs, given, strict=True))
    times = race(*(functools.partial(program, tuned, frame) for (program, _), frame in pairs))
    return [
        {"spheres": len(frame.inverse_mass), "ms": time, "compile s": seconds}
        | {"MB": program.memory_analysis().temp_size_in_bytes / 1e6}  # pyright: ignore
        for ((program, seconds), frame), time in zip(pairs, times, strict=True)
    ]


def simulation(tuned: Any, spheres: Spheres, steps: int) -> list[Row]:
    """Whole steps in float32, with the search for contacts, and warm starts."""
    runs = {"tuned": (tuned, BUDGET), "plain": (_PLAIN, BUDGET), "plain, 100": (_PLAIN, 100)}
    calls = [functools.partial(simulated, spheres, *run, steps) for run in runs.values()]
    firsts = [timed(call) for call in calls]
    return [
        {"sweeps": name, "ms a step": time / steps, "first call s": seconds}
        | {"mean overlap": float(overlaps.mean()), "at the end": float(overlaps[-1])}
        for name, ((_, overlaps), seconds), time in zip(
            runs, firsts, race(*calls, rounds=3), strict=True
        )
    ]


@jax.jit
def _repeated(method: Any, scene: Scene, mu: float) -> jax.Array:
    """The residual after each budget, which starts from the z of the one before."""

    def again(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        run = jaxlcp.unroll(*scene, method, BUDGET, friction=jaxlcp.Coulomb(mu), z0=z)
        return run.z, run.residual

    return jax.lax.scan(again, jnp.zeros_like(scene[1]), length=_REPEATS)[1]


def blow_ups(tuned: Any, scenes: dict[str, Scene]) -> list[Row]:
    """The last residual over the first, for each μ."""

    def change(method: Any, scene: Scene, mu: float) -> float:
        first, *_, last = _repeated(method, scene, mu).tolist()
        return last / first

    return [
        {"scene": name, "sweeps": kind}
        | {f"μ = {mu:g}": change(method, scene, mu) for mu in _ROUGHNESS}
        for name, scene in progress(scenes.items(), "hard scenes")
        for kind, method in (("tuned", tuned), ("plain", _PLAIN))
    ]


def main() -> None:
    args = parser(__doc__, "contacts").parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxlcp.ConvergenceWarning)
    report = Report(args)
    seed = args.seed
    small, large = ((2, 2), (3, 2)) if args.quick else ((4, 8), (10, 10))
    training = frames(*small, range(seed, seed + 4))
    ops, qs = [frame.operator for frame in training], [frame.q for frame in training]
    effort: Any = {"rounds": 1, "steps": 10} if args.quick else {}
    tuned, seconds = timed(lambda: jaxlcp.tune(ops, qs, friction=_LAW, budget=BUDGET, **effort))
    print(tuned)
    report.add(
        "Tuning on twelve frames", [{"search s": tuned.seconds, "with the report s": seconds}]
    )

    method = tuned.method
    unseen = [frames(*small, range(seed + 100, seed + 104)), frames(*large, [seed + 100])]
    for each in progress(unseen[: 1 if args.quick else None], "scenes"):
        title = f"To match {BUDGET} tuned sweeps on {len(each[0].inverse_mass)} spheres"
        report.add(title, matched(method, each))
    report.add("Larger scenes", growth(method, (2, 3) if args.quick else (10, 32), large[1], seed))
    steps = 20 if args.quick else 500
    report.add(f"{steps} steps", simulation(method, Spheres.dropped(*large, seed + 100), steps))
    hard = {"stack of 20 cubes": stack_of_cubes(20)}
    if not args.quick:
        deep = frames(4, 32, [seed + 100])[-1]
        hard |= {
            "pile of 32 layers": (deep.operator, deep.q),
            "12 neighbours": close_packing(10),
            "18 neighbours": close_packing(10, reach=1.5),
            "mass ratio 1,000": close_packing(10, mass_ratio=1e3),
            "tray under 289 spheres": tray(17),
        }
    report.add(f"{_REPEATS} budgets in a row", blow_ups(method, hard))


if __name__ == "__main__":
    main()
