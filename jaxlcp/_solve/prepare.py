"""`prepare`."""

from typing import Any

import jax
import numpy as np

from .._linear import MultilevelLayout, coarsening_of
from .._methods import Method, require_fit
from .._operators import Operator, as_operator
from .._support.arrays import cast, frozen, has_x64, is_readable, precision, working_dtype
from .._support.pytree import is_traced
from . import inputs
from .data import Data, Settings
from .planning.case import REPEATED, Case
from .planning.planner import planned
from .planning.traits import Traits


def prepare(A: Any, method: Method | None = None) -> Operator:
    """Analyse A on the host, once, for the solves to come.

    The operator is accepted wherever A is, with any method; `method` only says which analysis to do
    now rather than at first use. It keeps its own copy of the values. Prepared for `Multigrid()`,
    it keeps its levels through `jit` and `with_values`, and the default solve uses them. Where its
    values are later traced, the ones given here are a hint to the choice of methods.

    >>> A, q = jaxlcp.gallery.obstacle(20)
    >>> op = jaxlcp.prepare(A)
    >>> op
    Operator(n=400, 1920 entries, float64)
    >>> z = jaxlcp.solve(op, q).z
    >>> half = jaxlcp.solve(op.with_values(2 * op.values), q).z
    >>> bool(np.allclose(2 * half, z))
    True
    """
    method = inputs.resolved(method)
    operator = as_operator(A)
    inputs.require_storage(operator, method)
    if not operator._has_entries:  # What there is to learn depends on q's dtype and devices.
        return operator
    dtype = working_dtype(operator.values, traced=is_traced(operator))
    values = operator.values
    if isinstance(values, np.ndarray) or dtype == np.float32 or has_x64():
        values = frozen(cast(values, dtype))
    operator = operator._replace(values=values)._hinting()
    least_diagonal = operator._least_diagonal()
    if method is not None:
        require_fit(method, operator.shape[0], least_diagonal)
    if not operator.shape[0]:
        return operator
    if (
        method is not None
        and isinstance(method._layout, MultilevelLayout)
        and Traits(operator).sparse
    ):
        fresh = operator._replace(_coarsening=None) if is_readable(operator) else operator
        operator = operator._replace(_coarsening=coarsening_of(fresh))
    if not is_readable(operator):
        return operator
    data = Data(np.zeros(operator.shape[0]))
    first = planned(Case.of(operator, data, Settings(method), REPEATED)).plan.stages[0]
    if not first.host:
        with precision(dtype):
            jax.block_until_ready(first.layout.compiled(operator, dtype))
    return operator
