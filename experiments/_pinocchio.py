"""One call of Pinocchio's ADMM for contact with friction, as a script for `_scripts.run`."""

import importlib
import json
import sys
import time
from typing import Any

import numpy as np
import scipy.sparse

pin: Any = importlib.import_module("pinocchio")

_DENSE = 100  # Up to this size it gets a dense matrix, as jaxlcp's Newton steps do.


def cones(mu: np.ndarray) -> tuple[Any, Any]:
    model = pin.Model()
    models, data = pin.StdVec_ConstraintModel(), pin.StdVec_ConstraintData()
    for coefficient in mu:
        contact = pin.PointContactConstraintModel(model)
        contact.setFriction(float(coefficient))
        models.append(pin.ConstraintModel(contact))
        data.append(models[-1].createData())
    return models, data


def main(file: Any) -> None:
    q = file["q"]
    order = np.roll(np.arange(len(q)).reshape(-1, 3), -1, axis=1).ravel()  # Its normals come last.
    A: Any = scipy.sparse.csr_matrix((file["data"], file["indices"], file["indptr"]))
    A = A[order][:, order].tocsc()
    settings, result = pin.ADMMSolverSettings(), pin.ADMMSolverResult()
    settings.max_iterations = 10**6
    settings.lanczos_size = min(len(q), 10)  # By default its estimate of ‖A‖ takes n steps.
    settings.admm_update_rule = getattr(pin.ADMMUpdateRule, str(file["rule"]))
    tolerance = float(file["tolerance"])
    settings.relative_feasibility_tol = settings.relative_complementarity_tol = tolerance
    absolute = tolerance * np.linalg.norm(q)
    settings.absolute_feasibility_tol = settings.absolute_complementarity_tol = absolute
    constraints = cones(file["mu"])
    started = time.perf_counter()
    is_small = len(q) <= _DENSE
    operator = pin.DelassusOperatorDense(A.toarray()) if is_small else pin.DelassusOperatorSparse(A)
    pin.ADMMConstraintSolver(len(q)).solve(operator, q[order], *constraints, settings, result)
    milliseconds = 1e3 * (time.perf_counter() - started)
    z = result.retrieveConstraintImpulses()[np.argsort(order)]
    print(json.dumps({"ms": milliseconds, "z": z.tolist()}))


if __name__ == "__main__":
    main(np.load(sys.argv[1]))
