"""The median warm call of Siconos's Lemke on a dense problem, as a script for `_scripts.run`."""

import json
import sys
import time
from typing import Any

import numpy as np
import siconos.numerics as sn  # pyright: ignore[reportMissingImports]


def solve(problem: Any, n: int) -> tuple[float, list[float]]:
    z = np.zeros(n)
    w = np.zeros(n)
    options = sn.SolverOptions(sn.SICONOS_LCP_LEMKE)
    started = time.perf_counter()
    sn.linearComplementarity_driver(problem, z, w, options)
    return 1e3 * (time.perf_counter() - started), z.tolist()


if __name__ == "__main__":
    with np.load(sys.argv[1]) as file:
        problem = sn.LCP(file["A"], file["q"])
        n = len(file["q"])
    milliseconds, z = sorted(solve(problem, n) for _ in range(5))[2]
    print(json.dumps({"ms": milliseconds, "z": z}))
