"""Linear complementarity problems in JAX: find z ≥ 0 with w = Az + q ≥ 0 and zᵀw = 0."""

import importlib
import sys
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    # Solving
    "solve",
    "solve_nonlinear",
    "explain",
    "Solution",
    "Status",
    "ConvergenceWarning",
    "prepare",
    "matrix_free",
    "contacts",
    "Operator",
    "Coulomb",
    # Methods
    "RATMMS",
    "ATMMS",
    "GTMMS",
    "GMMS",
    "TMMS",
    "MMS",
    "PSOR",
    "Multigrid",
    "ProjectedCG",
    "ActiveSet",
    "InteriorPoint",
    "Lemke",
    "Schedule",
    "Method",
    "SplittingMethod",
    # Tuning
    "tune",
    "Tuned",
    "unroll",
    "Unrolled",
    # Comparing methods
    "compare",
    "Comparison",
    # Convergence proofs
    "certify",
    "Certificate",
    # Problems and files
    "gallery",
    "io",
]

if TYPE_CHECKING:
    from . import gallery, io
    from ._certificates import Certificate, certify
    from ._comparison import Comparison, compare
    from ._constraints import Coulomb
    from ._methods import (
        ATMMS,
        GMMS,
        GTMMS,
        MMS,
        PSOR,
        RATMMS,
        TMMS,
        ActiveSet,
        InteriorPoint,
        Lemke,
        Method,
        Multigrid,
        ProjectedCG,
        Schedule,
        SplittingMethod,
    )
    from ._nonlinear import solve_nonlinear
    from ._operators import Operator
    from ._operators.contacts import contacts
    from ._operators.matrix_free import matrix_free
    from ._solve import (
        ConvergenceWarning,
        Solution,
        Status,
        Unrolled,
        explain,
        prepare,
        solve,
        unroll,
    )
    from ._tuning import Tuned, tune

else:

    def __getattr__(name: str) -> object:
        """Load a name at its first use, so that the command's help need not wait for JAX."""
        if name in ("gallery", "io"):
            return importlib.import_module(f".{name}", __name__)
        operators = "_operators.matrix_free", "_operators.contacts", "_operators"
        floors = "_solve", "_methods", *operators, "_constraints"
        layers = "_nonlinear", "_certificates", "_comparison", "_tuning"
        for package in (*floors, *layers) if name in __all__ else ():
            if hasattr(module := importlib.import_module(f".{package}", __name__), name):
                return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

    if "numpy" in sys.modules:  # This is a program, whose first solve should not wait for imports.
        __getattr__("solve")
