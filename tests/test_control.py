"""Long work: the time limit, the progress line and Ctrl-C."""

import itertools
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxlcp
from jaxlcp import Status
from jaxlcp._solve.executors import pace, sliced
from jaxlcp._solve.monitor import Monitor

from . import reference as ref
from .counting import counted
from .process import HUNG

A, Q = jaxlcp.gallery.obstacle(40)
ENDLESS = {"method": jaxlcp.PSOR(1e-5, ordering="multicolour"), "max_iterations": 2**30}


def out_of_time(*args, **kwargs):
    with pytest.warns(jaxlcp.ConvergenceWarning, match="time_limit"):
        solution = jaxlcp.solve(*args, **kwargs)
    assert np.all(solution.status == Status.TIME_LIMIT)
    return solution


def test_a_time_limit_returns_the_best_iterate(monkeypatch):
    readings = itertools.count()  # A clock that moves only when it is read.
    monkeypatch.setattr(Monitor, "elapsed", property(lambda _: next(readings) / 500))
    solution = out_of_time(A, Q, **ENDLESS, time_limit=0.05)
    assert solution.iterations > 0
    assert solution.residual == pytest.approx(ref.residual(A, Q, solution.z))
    assert solution.residual < ref.residual(A, Q, 0 * Q)


def test_a_time_limit_on_the_host_and_in_a_batch():
    plate, q, lower = jaxlcp.gallery.plate(30)
    assert out_of_time(plate, q, lower=lower, time_limit=0).iterations == 0
    assert out_of_time(plate, np.stack([q, q]), lower=lower, time_limit=0).z.shape == (2, 900)
    assert jaxlcp.solve(plate, q, lower=lower, time_limit=1e6).converged


def test_a_transformation_has_no_clock():
    with pytest.raises(TypeError, match="max_iterations"):
        jax.jit(lambda q: jaxlcp.solve(A, q, time_limit=1))(Q)


def test_pauses_change_no_iterate(monkeypatch):
    method = jaxlcp.PSOR(jaxlcp.Schedule([1.0, 1.5], 1.2), 0.1, "multicolour")
    whole = jaxlcp.solve(A, Q, method)
    monkeypatch.setattr(pace, "SLICE", 1e-9)
    slices = counted(monkeypatch, sliced, "run_slice")
    paused = jaxlcp.solve(A, Q, method)
    assert len(slices) > 5 and paused.iterations == whole.iterations
    np.testing.assert_allclose(paused.z, whole.z, atol=1e-14)


def test_progress(capsys):
    solution = jaxlcp.solve(A, Q, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"AdaptiveSOR: {solution.iterations} iterations, residual" in last
    jaxlcp.solve(A, Q)
    assert capsys.readouterr().err == ""


INTERRUPTED = """
import signal, jaxlcp
signal.signal(signal.SIGINT, signal.default_int_handler)
A, q = jaxlcp.gallery.obstacle(40)
slow = jaxlcp.PSOR(1e-7, ordering="multicolour")
for work in (
    lambda: jaxlcp.solve(A, q, slow, max_iterations=2**30),
    lambda: jaxlcp.tune(A, q, jaxlcp.PSOR(1.5, ordering="multicolour"), steps=10**7),
):
    try:
        print("working", flush=True)
        work()
    except KeyboardInterrupt:
        assert jaxlcp.solve(A, q).converged
    else:
        raise SystemExit("not interrupted")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_leaves_the_process_usable():
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE) as process:
        try:
            for pause in (3, 1):  # Long enough to be running, and short enough to be compiling.
                assert process.stdout.readline()
                time.sleep(pause)
                process.send_signal(signal.SIGINT)
            assert process.wait(timeout=HUNG) == 0
        finally:
            process.kill()
