"""FCLib's problems of contact with friction, which are groups in an HDF5 file.

A local one is u = Wr + Vλ + q and 0 = Vᵀr + Rλ + s. A global one is Mv = Hr + Gλ + f,
u = Hᵀv + w and 0 = Gᵀv + b, from which the velocities v are eliminated. Either way z = (r, λ),
where the multipliers λ of the equalities have no bounds, and are often absent.
"""

import functools
import re
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._constraints import Coulomb
from ._files import FileError, note, require_size
from ._variables import Variable, Variables, real_numbers

FRICTION = "/friction"
"""The name of a problem's law. HDF5 gives no variable such a name."""

_MEMBER = re.compile(r"((?:.*\.)?fclib_(?:local|global)\w*)\..*")
_BY_COLUMNS, _BY_ROWS = -1, -2  # Any other `nz` is the number of triplets.


def with_fclib(variables: Variables) -> Variables:
    """If there is such a problem, also its A, its q, its law, and any bounds."""
    groups = sorted({found[1] for name in variables if (found := _MEMBER.fullmatch(name))})
    if not groups:
        return variables
    problem = _Problem(variables, groups)
    derived = {
        "A": Variable((), lambda: problem.condensed[0]),
        "q": Variable((), lambda: problem.condensed[1]),
        FRICTION: Variable((), problem.law, "Coulomb's law"),
    }
    if any(f"{group}.{name}.x" in variables for group in groups for name in "VG"):
        derived["lower"] = Variable((), problem.lower)
    return {**derived, **variables}


class _Problem:
    """Nothing is read, and so nothing is refused, until it is asked for."""

    def __init__(self, variables: Variables, groups: list[str]) -> None:
        self.variables = variables
        self.groups = groups

    @property
    def group(self) -> str:
        if len(self.groups) > 1:
            raise FileError(f"holds several FCLib problems, {self.groups}; save each by itself")
        if self.groups[0].endswith("rolling"):
            raise FileError("has rolling friction, which jaxlcp cannot solve")
        return self.groups[0]

    def law(self) -> Coulomb:
        mu = self._vector("vectors.mu")
        try:
            return Coulomb(mu, self._integer("spacedim"))
        except ValueError as error:
            raise FileError(f"{self.group}: {error}") from None

    def lower(self) -> np.ndarray:
        return np.where(np.arange(len(self.condensed[1])) < self._rows, 0, -np.inf)

    @functools.cached_property
    def condensed(self) -> tuple[Any, np.ndarray]:
        return self._local() if self.group.endswith("local") else self._global()

    @property
    def _rows(self) -> int:
        return self._integer("spacedim") * len(self._vector("vectors.mu"))

    def _local(self) -> tuple[Any, np.ndarray]:
        m = self._rows
        W, q = self._matrix("W", m, m), self._vector("vectors.q", m)
        if not self._has("V.x"):
            return W, q
        V = self._matrix("V", m)
        p = V.shape[1]
        A = scipy.sparse.block_array([[W, V], [V.T, self._matrix("R", p, p)]], format="csr")
        return A, np.r_[q, self._vector("vectors.s", p)]

    def _global(self) -> tuple[Any, np.ndarray]:
        f = self._vector("vectors.f")
        n = len(f)
        B, q = self._matrix("H", n, self._rows), self._vector("vectors.w", self._rows)
        if self._has("G.x"):
            G = self._matrix("G", n)
            B = scipy.sparse.hstack([B, G], format="csr")
            q = np.r_[q, self._vector("vectors.b", G.shape[1])]
        M = _whole(self._matrix("M", n, n))
        try:
            factors = scipy.sparse.linalg.splu(M.tocsc())
        except RuntimeError:
            raise FileError(f"the mass matrix {self.group}.M is singular") from None
        return B.T @ _solved(M, factors, B), q + B.T @ factors.solve(f)

    def _has(self, name: str) -> bool:
        return f"{self.group}.{name}" in self.variables

    def _load(self, name: str) -> np.ndarray:
        if not self._has(name):
            raise FileError(f"is an FCLib problem, but lacks {self.group}.{name}")
        return self.variables[f"{self.group}.{name}"].load().ravel()

    def _vector(self, name: str, n: int | None = None) -> np.ndarray:
        vector = real_numbers(self._load(name)).astype(float)
        if n not in (None, len(vector)):
            raise FileError(f"expected {n} values in {self.group}.{name}, but found {len(vector)}")
        return vector

    def _integer(self, name: str) -> int:
        return int(self._vector(name, 1)[0])

    def _matrix(self, name: str, rows: int, columns: int | None = None) -> Any:
        m, n, nz = (self._integer(f"{name}.{key}") for key in ("m", "n", "nz"))
        if m != rows or columns not in (None, n):
            raise FileError(
                f"{self.group}.{name} has shape {(m, n)}, but the vectors and the contacts need "
                f"{(rows, n if columns is None else columns)}"
            )
        require_size((m, n), 0)
        x = self._vector(f"{name}.x")
        i, p = (self._load(f"{name}.{key}").astype(np.int64) for key in "ip")
        try:
            return _sparse(x, i, p, nz, (m, n))
        except (ValueError, IndexError) as error:
            raise FileError(f"{self.group}.{name} is damaged: {error}") from None


def _sparse(x: np.ndarray, i: np.ndarray, p: np.ndarray, nz: int, shape: tuple[int, int]) -> Any:
    """The arrays may have room to spare.

    FCLib's header says that triplets have their rows in p. Its published files have them in i, as
    CSparse does, so the header is followed only if nothing else fits.
    """
    if nz in (_BY_COLUMNS, _BY_ROWS):
        kind = scipy.sparse.csr_array if nz == _BY_ROWS else scipy.sparse.csc_array
        matrix = kind((x, i, p[: shape[nz == _BY_COLUMNS] + 1]), shape)
        matrix.check_format(full_check=True)
        return matrix.tocsr()
    if not 0 <= nz <= len(x):
        raise ValueError(f"nz is {nz}, and there are {len(x)} values")
    i, p = i[:nz], p[:nz]
    fits = np.all(i < shape[0]) and np.all(p < shape[1])
    return scipy.sparse.csr_array((x[:nz], (i, p) if fits else (p, i)), shape)


def _whole(M: Any) -> Any:
    """A mass matrix is symmetric, so one triangle stands for both."""
    below, above = scipy.sparse.tril(M, -1), scipy.sparse.triu(M, 1)
    if (below.count_nonzero() > 0) == (above.count_nonzero() > 0):
        return M
    note("took the one triangle of the mass matrix for both")
    return M + (below + above).T


def _solved(M: Any, factors: Any, B: Any) -> Any:
    """M⁻¹B. The inverses of all bodies' blocks come from as many solves as the largest has rows."""
    n = M.shape[0]
    body = scipy.sparse.csgraph.connected_components(M, directed=False)[1]
    sizes = np.bincount(body)
    require_size((n, min(sizes.max(), B.shape[1])))
    if sizes.max() >= B.shape[1]:
        return scipy.sparse.csr_array(factors.solve(B.toarray()))
    order = np.argsort(body, kind="stable")
    first = (np.cumsum(sizes) - sizes)[body]
    place = np.argsort(order) - first
    columns = factors.solve((place[:, None] == np.arange(sizes.max())).astype(float))
    rows, places = np.nonzero(columns)
    entries = columns[rows, places], (rows, order[first[rows] + places])
    return scipy.sparse.csr_array(entries, (n, n)) @ B
