"""The main programs, as XLA compiles them for an H100. No GPU is needed, and nothing is run."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlcp
from experiments.accelerator.compiler import Compiled, lack
from experiments.accelerator.programs import PROGRAMS, beam
from jaxlcp._linear import BandLayout

from . import reference as ref

DESCRIPTION = Path(path) if (path := os.environ.get("JAXLCP_GPU_DESCRIPTION")) else None
pytestmark = pytest.mark.skipif(bool(lack(DESCRIPTION)), reason=str(lack(DESCRIPTION)))

LONGEST = 2000
# The launches, waits and gigabytes of a pass. They leave a third for other versions of XLA.
MOST = {
    "dense batch": (850, 30, 5.3),
    "batch gradient": (1300, 41, 21),
    "paper sweeps": (230, 5, 3.3),
    "tuning step": (360, 2, 1.5),
    "cycles": (1000, 6, 1.9),
    "band": (620, 10, 0.041),
    "time steps": (290_000, 17_000, 8.2),
    "matrix free": (450, 6, 1.2),
    "friction": (300, 18, 0.5),
    "changing contacts": (124_000, 0, 88),
}
TIME_STEPS = {"time steps": 800, "changing contacts": 60}
# How many loops of sweeps, conjugate gradients or pivots each has.
IN_TRIPS = {
    "dense batch": 2,
    "batch gradient": 5,
    "paper sweeps": 1,
    "matrix free": 1,
}


def compiled(program):
    return Compiled(DESCRIPTION, program.function, *program.arguments)


@pytest.mark.parametrize("name", PROGRAMS)
def test_launches_waits_and_bytes(name):
    program = compiled(PROGRAMS[name](False, 0))
    launches, waits, gigabytes = MOST[name]
    assert launches / 4 < program.work.launches <= launches
    assert program.work.waits <= waits and program.work.traffic <= 1e9 * gigabytes
    assert program.longest_loop <= LONGEST * TIME_STEPS.get(name, 1)
    assert not program.unbatched
    unbroken = [trips for trips, trip in program.loops if trips in (8, 16) and not trip.waits]
    assert len(unbroken) >= IN_TRIPS.get(name, 0)
    if name == "dense batch":  # Only its fallback factorises, for a group of its members.
        assert {shape[0] for shape in program.factorisations} == {1024}


def test_a_longer_beam_takes_few_more_launches():
    short, long = (compiled(beam(n)) for n in (1000, 8000))
    assert long.work.launches < 1.5 * short.work.launches
    assert short.longest_loop < long.longest_loop < 1.5 * short.longest_loop


def test_a_wide_band_is_reduced_by_batches_of_tiles():
    n = 20_000
    A = ref.dominant(ref.banded(n, range(-10, 11)), np.random.default_rng(0))
    system, scale, _ = BandLayout().compiled(jaxlcp.prepare(A), np.dtype(float))

    def solve(shift, b):
        return system.solver(np.ones(n, bool), shift, scale)(b)

    program = Compiled(DESCRIPTION, solve, np.ones(n), np.ones(n))
    assert program.work.launches <= LONGEST and not program.work.waits and not program.unbatched


def test_the_counts_notice_what_a_gpu_does_badly():
    def poor(x):
        x = jax.lax.fori_loop(0, 3000, lambda _, x: jax.numpy.sin(x), x)
        return jax.lax.while_loop(lambda x: x.sum() > 0, lambda x: jax.lax.linalg.lu(x)[0], x)

    program = Compiled(DESCRIPTION, poor, np.ones((8, 4, 5)))
    assert program.longest_loop >= 3000 and program.work.traffic >= 3000 * 2 * 8 * 160
    assert program.work.waits == 1 and program.unbatched == [(8, 4, 5)]
