"""What a program holds, and what it needs in order to run on a GPU."""

import contextlib
import re

import jax


def scans(jaxpr):
    """The number of equations, and the length of each scan."""
    count, lengths = (
        len(jaxpr.eqns),
        [e.params["length"] for e in jaxpr.eqns if "length" in e.params],
    )
    for equation in jaxpr.eqns:
        for value in jax.tree.leaves(equation.params):  # A `cond` keeps its branches in a tuple.
            if hasattr(value, "eqns"):
                inner = scans(value)
                count, lengths = count + inner[0], lengths + inner[1]
    return count, lengths


def assert_lowers_for_cuda(function, *args):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    # A cached trace keeps the file names of whichever call made it first.
    code = re.sub(r"(?m)^#loc.*$", "", module)
    assert "stablehlo.while" in code and "callback" not in code and "lapack" not in code


@contextlib.contextmanager
def compiled_programs():
    """The names of the jitted functions that XLA compiles in the block, one for each program."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
