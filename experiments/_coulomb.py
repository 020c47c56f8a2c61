"""Coulomb's law in plain NumPy, apart from the library: to judge answers, and as a yardstick."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

COMPLEX_STEP = 1e-30
"""f(x + ih·v) has the imaginary part h·f′(x)v, to all digits."""

Contact = tuple[Any, np.ndarray, np.ndarray]
"""A, q, and a coefficient for each contact. All rows are contacts."""


def load(path: Path) -> Contact:
    """From an .npz file with A in CSR form, `q` and `friction`."""
    with np.load(path) as file:
        shape = (len(file["q"]),) * 2
        A = scipy.sparse.csr_array((file["data"], file["indices"], file["indptr"]), shape)
        return A, file["q"], file["friction"]


def states(x: np.ndarray, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which contacts are closed, and which of those stick. x has a row for each."""
    return x[:, 0] > 0, np.linalg.norm(x[:, 1:], axis=1) < mu * x[:, 0]


def project(x: np.ndarray, mu: np.ndarray, given: Any = None) -> np.ndarray:
    """Alart and Curnier's projection. In `given` states it is analytic, and x may be complex."""
    closed, sticks = given or states(x, mu)
    normal = closed * x[:, 0]
    length = np.sqrt((x[:, 1:] ** 2).sum(axis=1))
    share = np.where(sticks, 1, mu * normal / np.where(length == 0, 1, length))
    return np.column_stack([normal, share[:, None] * x[:, 1:]])


def derivative(x: np.ndarray, mu: np.ndarray) -> Any:
    """Of the projection, as a sparse matrix."""
    count, d = x.shape
    given = states(x, mu)
    columns = [np.imag(project(x + 1j * COMPLEX_STEP * e, mu, given)) for e in np.eye(d)]
    blocks = np.stack(columns, axis=2) / COMPLEX_STEP
    return scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def stiffness(A: Any, contacts: int) -> np.ndarray:
    """For each row, the mean diagonal entry of its contact."""
    diagonal = A.diagonal().reshape(contacts, -1)
    return np.maximum(diagonal.mean(axis=1), np.finfo(float).tiny).repeat(diagonal.shape[1])


def error(A: Any, q: np.ndarray, mu: np.ndarray, z: Any) -> float:
    """The residual in the units of w, over ‖q‖."""
    z = np.asarray(z, float)
    a = stiffness(A, len(mu))
    x = (z - (A @ z + q) / a).reshape(len(mu), -1)
    return float(np.linalg.norm(a * (z - project(x, mu).ravel())) / np.linalg.norm(q))


def yardstick(A: Any, q: np.ndarray, mu: np.ndarray, goal: float, seconds: float) -> np.ndarray:
    """A proximal-point method on SuperLU, whose shift falls while its subproblems are easy."""
    weight = 1 / stiffness(A, len(mu))
    scaled = scipy.sparse.diags_array(weight) @ A
    identity = scipy.sparse.eye_array(len(q))
    z = np.zeros(len(q))
    shift = 1.0
    deadline = time.perf_counter() + seconds
    while error(A, q, mu, z) > goal and time.perf_counter() < deadline:
        shifted = (scaled + shift * identity) / (1 + shift), (weight * q - shift * z) / (1 + shift)
        nearer, steps = _tenfold(*shifted, mu, z)
        if nearer is None:
            shift *= 5
        else:
            z = nearer
            shift = max(shift / (5 if steps <= 3 else 1.5), 1e-12)
    return z


def _tenfold(A: Any, q: np.ndarray, mu: np.ndarray, z: np.ndarray) -> tuple[Any, int]:
    """A z with a tenth of the residual, or None, and the semismooth Newton steps that it took."""

    def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = (z - A @ z - q).reshape(len(mu), -1)
        return x, z - project(x, mu).ravel()

    identity = scipy.sparse.eye_array(len(q))
    x, residual = evaluate(z)
    start = size = np.linalg.norm(residual)
    for steps in range(1, 13):
        matrix = identity + derivative(x, mu) @ (A - identity)
        step = scipy.sparse.linalg.splu(matrix.tocsc()).solve(residual)
        trial = z
        for length in 0.5 ** np.arange(11):
            x, residual = evaluate(trial := z - length * step)
            if np.linalg.norm(residual) <= (1 - 1e-4 * length) * size:
                break
        z = trial
        if (size := np.linalg.norm(residual)) <= start / 10:
            return z, steps
    return None, 0
