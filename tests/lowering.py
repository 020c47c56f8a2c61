"""What a program needs in order to run on a GPU."""

import re

import jax


def assert_lowers_for_cuda(function, *args):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    # A cached trace keeps the file names of whichever call made it first.
    code = re.sub(r"(?m)^#loc.*$", "", module)
    assert "stablehlo.while" in code and "callback" not in code and "lapack" not in code
