"""PETSc's reduced-space Newton method with hypre, as a script for the Python that has petsc4py.

Its argument is an .npz with A in CSR form, q and `time_limit`. It prints a line of JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc  # pyright: ignore[reportMissingImports]


def main(path: str) -> None:
    file = dict(np.load(path))
    seconds = float(file["time_limit"])
    started = time.perf_counter()
    n = len(file["q"])
    A = PETSc.Mat().createAIJ((n, n), csr=(file["indptr"], file["indices"], file["data"]))
    q = PETSc.Vec().createWithArray(file["q"])
    z, lower, upper = (q.duplicate() for _ in range(3))
    for vector, value in ((z, 0), (lower, 0), (upper, PETSc.INFINITY)):
        vector.set(value)

    def test(solver: Any, steps: int, norms: tuple[float, float, float]) -> int:
        first.append(norms[2])
        reasons = PETSc.SNES.ConvergedReason
        if norms[2] <= 1e-8 * first[0]:
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if time.perf_counter() - started > seconds else 0

    first: list[float] = []
    solver = PETSc.SNES().create()
    solver.setType("vinewtonrsls")
    solver.setFunction(lambda _, z, w: A.multAdd(z, q, w), q.duplicate())
    solver.setJacobian(lambda *_: None, A)
    solver.setVariableBounds(lower, upper)
    solver.setTolerances(max_it=10_000)
    solver.setConvergenceTest(test)
    solver.getKSP().setType("cg")
    solver.getKSP().setTolerances(rtol=1e-2)
    solver.getKSP().getPC().setType("hypre")
    solver.solve(None, z)
    outcome = {"s": time.perf_counter() - started, "steps": solver.getIterationNumber()}
    print(json.dumps(outcome | {"converged": solver.getConvergedReason() > 0}))


if __name__ == "__main__":
    main(sys.argv[1])
