"""The ways in which a problem reaches `solve`: a kind of operator, and an executor."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxlcp

from . import bent, factored

Arrays = dict[str, Any]
Kind = Literal[
    "dense",
    "sparse",
    "BCOO",
    "product",
    "symmetric product",
    "LinearOperator",
    "contacts",
    "nonlinear",
]
Scalar = Callable[[Any], Any]


def _forward(f: Scalar) -> Scalar:
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


_MODES = _forward, jax.grad


class Route(NamedTuple):
    """`order` is that of the highest derivative, which is taken in every sequence of modes.

    `dimension` is that of the contacts, if there is friction.
    """

    operator: Kind
    executor: Literal["jit", "callback", "eager", "prepared"] = "jit"
    order: int = 1
    warm: bool = False
    dimension: int = 0

    def run(self, sample: Any, batch: Arrays, boxed: bool) -> Arrays:
        """z, `converged`, and the lists `first` and `second`. `sample` is one of the matrices."""
        each = functools.partial(self._results, sample, self.holder(sample), boxed)
        if self.executor in ("jit", "callback"):
            return jax.device_get(jax.jit(jax.vmap(each))(batch))
        with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
            found = [each({k: v[i] for k, v in batch.items()}) for i in range(len(batch["q"]))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    def _results(self, sample: Any, hold: Callable[[Any], Any], boxed: bool, p: Arrays) -> Arrays:
        def solve(t: Any) -> jaxlcp.Solution:
            def moved(x: Any, change: Any) -> Any:
                return x if t is None else x + t * change

            options = {k: moved(p[k], p["d_bounds"]) for k in ("lower", "upper") if boxed}
            if self.dimension:
                options["friction"] = jaxlcp.Coulomb(moved(p["mu"], p["d_mu"]), self.dimension)
            A = hold(p["A"] if self.operator == "LinearOperator" else moved(p["A"], p["dA"]))
            A = jaxlcp.prepare(A) if self.executor == "prepared" and t is None else A
            options |= {"z0": p["z0"] if self.warm else None}
            options |= {"host_callback": self.executor == "callback"}
            if self.operator == "nonlinear":
                return bent.solve(sample, A, moved(p["q"], p["dq"]), p["w_unit"], **options)
            return jaxlcp.solve(A, moved(p["q"], p["dq"]), **options)

        def loss(t: Any) -> Any:
            s = solve(t)
            return (1 + p["by_z"] @ (s.z - p["z"]) + p["by_w"] @ (s.w - p["w"])) ** 3 / 3

        solution = solve(None)
        t = jnp.zeros((), p["q"].dtype)
        first = [mode(loss) for mode in _MODES if self.order > 0]
        second = [mode(slope) for slope in first for mode in _MODES if self.order > 1]
        slopes = {"first": [f(t) for f in first], "second": [f(t) for f in second]}
        return {"z": solution.z, "converged": solution.converged, **slopes}

    def holder(self, sample: Any) -> Callable[[Any], Any]:
        """From a matrix's values to what `solve` is given."""
        n = sample.shape[0]
        if self.operator == "contacts":
            return functools.partial(factored.operator, n, self.dimension or 1)
        if self.operator == "nonlinear":
            return lambda values: values
        symmetric = self.operator == "symmetric product"
        if not scipy.sparse.issparse(sample):
            if self.operator == "dense":
                return lambda values: values
            return lambda values: jaxlcp.matrix_free(jnp.matmul, n, values, symmetric, jnp.diagonal)
        rows, columns = sample.tocoo().coords
        product = functools.partial(bent.product, sample)

        def stored(values: Any) -> Any:
            return scipy.sparse.csr_array((values, sample.indices, sample.indptr), sample.shape)

        match self.operator:
            case "dense":
                return lambda values: jnp.zeros((n, n), values.dtype).at[rows, columns].set(values)
            case "sparse":
                prepared = jaxlcp.prepare(sample)
                return lambda x: stored(x) if isinstance(x, np.ndarray) else prepared.with_values(x)
            case "BCOO":
                indices = jnp.column_stack([rows, columns])
                return lambda values: BCOO((values, indices), shape=(n, n))
            case "LinearOperator":
                return lambda values: scipy.sparse.linalg.aslinearoperator(stored(values))
            case _:
                return lambda x: jaxlcp.matrix_free(product, n, x, symmetric, x[rows == columns])
