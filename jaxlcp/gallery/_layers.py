"""Dense problems with one matrix and k right-hand sides, as a layer of a network solves them."""

import numpy as np
import scipy.linalg

_MASSES = 4
_STEP, _DAMPING = 0.1, 0.05
_POSITION_COST, _SPEED_COST, _FORCE_COST = 5.0, 0.2, 0.01
_SPREAD = 0.5  # Of the starting states. A few forces in ten then saturate, early in the horizon.
_BLUR, _NOISE = 1.5, 1e-3  # Standard deviations: in pixels, and of a pixel's value.


def control(k: int = 256, horizon: int = 50, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Model predictive control of four masses on springs, from k random states: A and q.

    z holds the four forces of each time step, so n = 4·`horizon`. Solve with `lower=-1, upper=1`.
    The states have been eliminated, and ½zᵀAz + qᵀz is the cost of the motion and of the forces.

    >>> A, q = jaxlcp.gallery.control(3, horizon=10)
    >>> A.shape, q.shape
    ((40, 40), (3, 40))
    """
    eye = np.eye(_MASSES)
    springs = scipy.linalg.toeplitz(np.pad([-2.0, 1.0], (0, _MASSES - 2)))
    rates = np.zeros((3 * _MASSES, 3 * _MASSES))  # Of the positions, speeds and (constant) forces.
    rates[:_MASSES, _MASSES:-_MASSES] = eye
    rates[_MASSES:-_MASSES] = np.hstack([springs, -_DAMPING * eye, eye])
    drift, push = np.hsplit(scipy.linalg.expm(_STEP * rates)[:-_MASSES], [2 * _MASSES])

    n = _MASSES * horizon
    state = np.eye(2 * _MASSES, 2 * _MASSES + n)  # As a function of the first, and of all forces.
    weights = np.repeat([_POSITION_COST, _SPEED_COST], _MASSES) ** 0.5
    costs = []
    for step in range(horizon):
        state = drift @ state + push @ np.eye(_MASSES, state.shape[1], _MASSES * (step + 2))
        costs.append(weights[:, None] * state)
    by_start, by_forces = np.hsplit(np.vstack(costs), [2 * _MASSES])
    starts = _SPREAD * np.random.default_rng(seed).standard_normal((k, 2 * _MASSES))
    return by_forces.T @ by_forces + _FORCE_COST * np.eye(n), starts @ by_start.T @ by_forces


def deblurring(
    k: int = 8, m: int = 32, seed: int = 0, ridge: float = 1e-6
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Non-negative least squares for k blurred and noisy images of m × m pixels.

    It returns A = CᵀC + ridge·I for the blur C, q = −Cᵀb for each blurred image b, and the sharp
    images, of shape (k, m²). The condition of A is about 1/`ridge`.

    >>> A, q, images = jaxlcp.gallery.deblurring(2, 8)
    >>> A.shape, q.shape, images.shape
    ((64, 64), (2, 64), (2, 64))
    """
    rng = np.random.default_rng(seed)
    along = scipy.linalg.toeplitz(np.exp(-((np.arange(m) / _BLUR) ** 2) / 2))
    along /= along.sum(axis=1).max()
    blur = np.kron(along, along)
    images = np.maximum(rng.standard_normal((k, m * m)) @ blur, 0)
    seen = images @ blur + _NOISE * rng.standard_normal(images.shape)
    return blur @ blur + ridge * np.eye(m * m), -seen @ blur, images
