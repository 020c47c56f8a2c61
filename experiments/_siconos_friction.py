"""One call of a solver of Siconos for contact with friction, as a script for `_scripts.run`."""

import json
import sys
import time
from typing import Any

import numpy as np
import scipy.sparse
import siconos.numerics as sn  # pyright: ignore[reportMissingImports]


def options_for(solver: str, rule: str, dimension: int, tolerance: float) -> Any:
    options = sn.SolverOptions(getattr(sn, f"SICONOS_FRICTION_{dimension}D_{solver}"))
    options.iparam[sn.SICONOS_IPARAM_MAX_ITER] = 10**6
    options.dparam[sn.SICONOS_DPARAM_TOL] = tolerance
    if rule:
        strategy = getattr(sn, f"SICONOS_FRICTION_3D_ADMM_RHO_STRATEGY_{rule}")
        options.iparam[sn.SICONOS_FRICTION_3D_ADMM_IPARAM_RHO_STRATEGY] = strategy
    return options


def main(file: Any) -> None:
    q, mu, solver = file["q"], file["mu"], str(file["solver"])
    d = len(q) // len(mu)
    A = scipy.sparse.csr_matrix((file["data"], file["indices"], file["indptr"])).tocsc()
    stored = sn.SBM_from_csparse(d, A)[1] if solver == "NSGS" else A
    problem = sn.FrictionContactProblem(d, stored, q, mu)
    options = options_for(solver, str(file["rule"]), d, float(file["tolerance"]))
    z, w = np.zeros((2, len(q)))
    started = time.perf_counter()
    (sn.fc2d_driver if d == 2 else sn.fc3d_driver)(problem, z, w, options)
    print(json.dumps({"ms": 1e3 * (time.perf_counter() - started), "z": z.tolist()}))


if __name__ == "__main__":
    main(np.load(sys.argv[1]))
