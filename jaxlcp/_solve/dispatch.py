"""From checked arguments to a solution: what the call aims at, its plan, and the run."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._methods import INFINITE, Method
from .._operators import Operator
from .._support.arrays import is_in_host_memory, is_readable, is_staging
from .._support.batching import in_chunks
from . import plan
from .criterion import Tolerance
from .driver import Drive, Options
from .inputs import Data
from .monitor import Monitor
from .solution import Solution
from .traits import Traits


class Arguments(NamedTuple):
    A: Operator
    data: Data
    method: Method | None
    tolerance: Tolerance


def aim_of(arguments: Arguments, prepared: bool) -> plan.Aim:
    if not is_readable(arguments) or is_staging():
        return "traced"
    once = not prepared and arguments.data.members is None
    return "soonest" if once and is_in_host_memory(arguments) else "warm"


def dispatch(arguments: Arguments, options: Options, aim: plan.Aim, monitor: Monitor) -> Solution:
    drive = _drive(arguments, options, aim)
    if aim != "traced":
        return drive.eager(monitor)
    if drive.stages[0].layout == "dense":
        return _dense(options, arguments)
    return drive.traced()


def _drive(arguments: Arguments, options: Options, aim: plan.Aim) -> Drive:
    A, data, method, tolerance = arguments

    def mostly_free() -> bool:
        upper = np.inf if data.upper is None else np.asarray(data.upper)
        lower = 0.0 if data.lower is None else np.asarray(data.lower)
        return bool(np.mean((lower <= -INFINITE) & (upper >= INFINITE)) > 0.9)

    call = plan.Call(aim, tolerance.is_lenient, data.z0 is not None, mostly_free)
    return Drive.of(A, data, plan.stages(Traits(A), method, call), tolerance, options)


@functools.partial(jax.jit, static_argnums=0)
def _dense(options: Options, arguments: Arguments) -> Solution:
    """One program for all stages, which takes a batch in chunks that stay in the cache."""
    size = plan.chunk_size(arguments.A.shape[0])
    return in_chunks(lambda arguments: _drive(arguments, options, "traced").traced(), size)(
        jax.tree.map(jnp.asarray, arguments)
    )
