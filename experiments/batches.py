"""Batches of small dense problems under `vmap`, beside a loop over QuantEcon's Lemke and qpax."""

import functools

import jax
import numpy as np

import jaxlcp
from jaxlcp import gallery
from jaxlcp._support.stopwatch import timed

from ._box_programs import ACCURACY, Batch, by_qpax, by_quantecon
from ._measure import in_new_process, race
from ._report import Report, Row, parser, progress

_DRIFT = 0.01  # How much of each impulse is added to the load, from one time step to the next.


def cold(name: str, batch: Batch) -> Row:
    jax.clear_caches()
    ours, compiling = timed(lambda: batch.mapped(jaxlcp.solve))
    theirs = by_quantecon(batch)
    found = ours()
    mine, peer = race(ours, theirs, rounds=21)
    errors = batch.errors(found.z)
    return {
        "batch": name,
        "n": batch.q.shape[1],
        "jaxlcp ms": mine,
        "QuantEcon ms": peer,
        "ratio": peer / mine,
        "solved": int(np.sum(found.converged & (errors <= ACCURACY))),
        "QuantEcon solved": int(np.sum(batch.errors(theirs()) <= ACCURACY)),
        "worst residual": float(errors.max()),
        "pivots": float(found.iterations.mean()),
        "compile s": compiling,
    }


def warm(name: str, batch: Batch, seed: int) -> Row:
    """After a small change of the load, from the last solution."""
    z0 = np.asarray(batch.mapped(jaxlcp.solve)().z)
    change = _DRIFT * z0 * np.random.default_rng(seed).standard_normal(z0.shape)
    moved = batch._replace(q=batch.q + np.einsum("kij,kj->ki", batch.A, change) * (batch.q != 0))
    ours = moved.mapped(lambda A, q, z0: jaxlcp.solve(A, q, z0=z0), z0)
    mine, afresh = race(ours, moved.mapped(jaxlcp.solve), rounds=21)
    found = ours()
    return {
        "batch": name,
        "warm start ms": mine,
        "cold start ms": afresh,
        "solved": int(np.sum(found.converged & (moved.errors(found.z) <= ACCURACY))),
        "pivots": float(found.iterations.mean()),
        "free entries": float((z0 > 0).sum(axis=1).mean()),
    }


def with_a_hard_member(batch: Batch) -> Row:
    """One member is made infeasible, and has to be proved so."""
    spoilt = Batch(batch.A.copy(), batch.q.copy())
    spoilt.A[1, 0] = -abs(batch.A[1, 0])
    spoilt.q[1, 0] = -1
    ours = spoilt.mapped(jaxlcp.solve)
    found = ours()
    assert found.status[1] == jaxlcp.Status.INFEASIBLE and (~found.converged).sum() == 1
    hard, easy = race(ours, batch.mapped(jaxlcp.solve), rounds=21)
    return {"with it ms": hard, "without ms": easy, "ratio": hard / easy}


def on_two_devices(batch: Batch) -> Row:
    """For a new process, since JAX fixes its devices at first use."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    spec = jax.P("batch")
    spread = jax.device_put((batch.A, batch.q), jax.NamedSharding(mesh, spec))
    whole = jax.vmap(jaxlcp.solve)
    apart = jax.shard_map(whole, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    ours = [functools.partial(jax.jit(solve), *spread) for solve in (whole, apart)]
    assert all(batch.is_solved_by(solve().z) for solve in ours)
    times = race(*ours, by_quantecon(batch), rounds=21)
    return dict(zip(("sharded ms", "shard_map ms", "QuantEcon ms"), times, strict=True))


def beside_qpax(batch: Batch) -> list[Row]:
    solvers = lambda A, q: jaxlcp.solve(A, q).z, by_qpax(batch)
    rows = []
    for kind, call in ("solve", batch.mapped), ("value and gradient", batch.differentiated):
        mine, peer = race(*map(call, solvers), rounds=3)
        rows.append({"call": kind, "jaxlcp ms": mine, "qpax ms": peer, "ratio": peer / mine})
    return rows


def with_gradient(name: str, batch: Batch) -> Row:
    (ms,) = race(batch.differentiated(lambda A, q: jaxlcp.solve(A, q).z), rounds=3)
    return {"batch": name, "value and gradient ms": ms}


def main() -> None:
    args = parser(__doc__, "batches").parse_args()
    jax.config.update("jax_enable_x64", True)
    report = Report(args)
    seed = args.seed
    k = 16 if args.quick else 4096
    usual = [
        ("definite", Batch(*gallery.definite_batch(k, 8 if args.quick else 32, seed))),
        ("redundant", Batch(*gallery.redundant_batch(k, seed=seed))),
        ("friction", Batch(*gallery.friction_batch(k, seed=seed))),
    ][: 1 if args.quick else None]
    report.add(f"{k} problems", [cold(*case) for case in progress(usual, "batches")])
    report.add("Warm starts", [warm(*case, seed) for case in progress(usual, "warm starts")])
    report.add("One infeasible member", [with_a_hard_member(usual[0][1])])
    report.add("The definite batch beside qpax", beside_qpax(usual[0][1]))
    if args.quick:
        return
    report.add("Gradients where z is not unique", [with_gradient(*case) for case in usual[1:]])
    sharded = [{"batch": name} | in_new_process(on_two_devices, batch)[0] for name, batch in usual]
    report.add("On two CPU devices", sharded)
    others = [
        *(("definite", Batch(*gallery.definite_batch(k, n, seed))) for n in (8, 16, 48, 64, 96)),
        *(("redundant", Batch(*gallery.redundant_batch(k, n, n // 2, seed))) for n in (12, 48)),
        ("friction", Batch(*gallery.friction_batch(k, 8, seed))),
        ("definite, an eighth", Batch(*gallery.definite_batch(k // 8, 128, seed))),
    ]
    report.add("Other sizes", [cold(*case) for case in progress(others, "sizes")])


if __name__ == "__main__":
    main()
