"""Siconos's Lemke on dense problems, as a script for the Python that has Siconos.

Reads the path of an .npz with A and q from each line of its input, and answers each with a line of
JSON that holds z and the median warm time.
"""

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
    for line in sys.stdin:
        with np.load(line.rstrip("\n")) as file:
            problem = sn.LCP(file["A"], file["q"])
            n = len(file["q"])
        milliseconds, z = sorted(solve(problem, n) for _ in range(5))[2]
        print(json.dumps({"ms": milliseconds, "z": z}))
