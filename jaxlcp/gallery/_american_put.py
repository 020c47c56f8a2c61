"""The American put as a sequence of LCPs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._methods import Method
from .._operators import Operator
from .._solve import prepare, solve
from .._support.arrays import for_caller, precision, working_dtype
from .._support.programs import jit
from .._support.pytree import is_traced


class Path(NamedTuple):
    """An option's values on the grid after each time step, and what the solves took."""

    values: Array
    iterations: Array
    converged: Array


@dataclasses.dataclass(frozen=True)
class AmericanPut:
    """A Black–Scholes put with no dividends, by finite differences in the log of the spot.

    Each time step is an LCP for z, the option's value less its payoff. The steps are backward
    differences of second order, on a grid that has a node at the strike and does not depend on the
    rate or the volatility, so both can be differentiated.

    Attributes:
        strike: The strike.
        years: The time to expiry.
        points: The number of unknowns in a step.
        steps: The number of time steps.
        reach: The grid spans strike·exp(±reach). It should be a few times volatility·√years.

    >>> put = jaxlcp.gallery.AmericanPut(strike=40, years=1, points=101, steps=50)
    >>> round(float(put.price(36, rate=0.06, volatility=0.2)), 1)
    4.5
    """

    strike: float
    years: float
    points: int = 1601
    steps: int = 800
    reach: float = 2.0

    def __post_init__(self) -> None:
        if not (
            min(self.strike, self.years, self.reach) > 0 and self.points > 3 and self.steps > 0
        ):
            raise ValueError(f"all fields must be positive, and points at least 4, but got {self}")

    @property
    def spots(self) -> np.ndarray:
        return self.strike * np.exp(self._spacing * (np.arange(self.points) - self.points // 2))

    @property
    def payoff(self) -> np.ndarray:
        return np.maximum(self.strike - self.spots, 0)

    def problem(
        self, rate: Any, volatility: Any, known: Any, weight: Any = 2 / 3
    ) -> tuple[Operator, Any]:
        """The LCP of one step, (I − weight·Δt·𝓛)(z + payoff) − known ≥ 0.

        A second-order step from the values v, and v⁻ before them, has known = (4v − v⁻)/3.
        """
        h = self._spacing
        dt = weight * self.years / self.steps
        diffusion = volatility**2 / (2 * h * h)
        drift = (rate - volatility**2 / 2) / (2 * h)
        below, above = -dt * (diffusion - drift), -dt * (diffusion + drift)
        middle = 1 + dt * (2 * diffusion + rate)
        # Just outside the grid, the option is worth its payoff.
        wide = np.concatenate([[self.strike - self.spots[0] / np.exp(h)], self.payoff, [0]])
        q = below * wide[:-2] + middle * wide[1:-1] + above * wide[2:] - known
        eye = functools.partial(scipy.sparse.eye_array, self.points)
        pattern = scipy.sparse.csr_array(eye(k=-1) + 2 * eye() + 3 * eye(k=1))
        values = sum(x * (pattern.data == k) for k, x in enumerate((below, middle, above), 1))
        return prepare(pattern.astype(bool)).with_values(values), q

    def path(
        self, rate: Any, volatility: Any, method: Method | None = None, **options: Any
    ) -> Path:
        """Step back from expiry in one `scan`, each solve warm-started from the steps before.

        `options` go to `solve`. All values after a step that fails are NaN.
        """
        dtype = working_dtype(rate, volatility, traced=is_traced(rate, volatility, method))
        arrays = {name: x for name, x in options.items() if not (x is None or np.isscalar(x))}
        fixed = tuple(item for item in options.items() if item[0] not in arrays)
        # A field that is an array, as `years` is under `grad`, cannot be the key of a program.
        run = _cached_path if all(map(np.isscalar, vars(self).values())) else AmericanPut._path
        with precision(dtype):
            path = run(self, dtype, fixed, rate, volatility, method, arrays)
        return for_caller(path, dtype)

    def _path(
        self, dtype: np.dtype, fixed: Any, rate: Any, volatility: Any, method: Any, arrays: Any
    ) -> Path:
        """The options for `solve` come as `fixed` pairs and as `arrays`."""
        options = dict(fixed) | arrays
        payoff = jnp.asarray(self.payoff, dtype)

        def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Path]:
            now, before = carry
            weight = jnp.where(k == 0, 1, 2 / 3).astype(dtype)  # The first step is of first order.
            A, q = self.problem(rate, volatility, (4 * now - before) / 3, weight)
            A = A.with_values(A.values.astype(dtype))
            solution = solve(A, q.astype(dtype), method, z0=2 * now - before - payoff, **options)
            new = jnp.where(solution.converged, solution.z + payoff, jnp.nan)
            return (new, now), Path(new, solution.iterations, solution.converged)

        return jax.lax.scan(step, (payoff, payoff), jnp.arange(self.steps))[1]

    def price(
        self, spot: Any, rate: Any, volatility: Any, method: Method | None = None, **options: Any
    ) -> Array:
        """Today's value at `spot`, by linear interpolation; NaN outside the grid."""
        values = self.path(rate, volatility, method, **options).values[-1]
        xp = jnp if isinstance(values, jax.Array) or is_traced(spot) else np
        return xp.interp(spot, self.spots, values, left=np.nan, right=np.nan)  # pyright: ignore[reportReturnType]

    @property
    def _spacing(self) -> float:
        return 2 * self.reach / (self.points - 1)


# One program serves all rates and volatilities.
_cached_path = jit(AmericanPut._path, static_argnums=(0, 1, 2))
