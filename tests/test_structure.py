"""The order of the package's floors, and the names that pickles know its modules by."""

import ast
import importlib.util
import pickle
from pathlib import Path

import pytest

import jaxlcp

FLOORS = ["_support", "_operators", "_constraints", "_linear", "_methods", "_solve"]
FLOORS += ["_nonlinear", "_tuning", "_comparison"]


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_one_way(floor):
    root = Path(jaxlcp.__file__).parent
    used = set()
    for path in (root / floor).rglob("*.py"):
        package = ".".join(path.relative_to(root.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                used.add(module.split(".")[1])
    assert floor in used and used <= set(FLOORS[: FLOORS.index(floor) + 1])


@pytest.mark.parametrize(
    "name",
    [
        *["_methods.psor.PSOR", "_methods.modulus.RATMMS", "_methods.multigrid.Multigrid"],
        *["_methods.lemke.Lemke", "_methods.active_set.ActiveSet", "_methods.parameters.Schedule"],
        *["_methods.interior_point.InteriorPoint", "_methods.projected_cg.ProjectedCG"],
        *["_operators.operator.SparseOperator", "_operators.operator.Hint"],
        *["_operators.pattern.Pattern", "_operators.coarsening.Coarsening"],
        *["_operators.product_operator.MatrixFree", "_operators.products.UserProduct"],
        *["_operators.host_product.HostProduct", "_solve.solution.Solution"],
    ],
)
def test_a_pickle_of_an_earlier_release_finds_its_classes(name):
    module, _, kind = name.rpartition(".")
    assert pickle.loads(f"cjaxlcp.{module}\n{kind}\n.".encode()).__name__ == kind
