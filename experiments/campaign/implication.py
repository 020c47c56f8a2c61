"""Whatever is spared the audit, since it passes a cheap test, has to pass the audit too."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlcp import Coulomb
from jaxlcp._linear import DenseLayout
from jaxlcp._solve import inputs
from jaxlcp._solve.data import Data
from jaxlcp._solve.stopping.criterion import Criterion, Tolerance, default_rtol
from jaxlcp._solve.stopping.verdict import CONVERGED, Evidence, audited, judge

from .answers import Case
from .routes import Arrays

_POINTS = 20  # For each problem, from its answer to a thousand tolerances away.


class Implication(NamedTuple):
    """On points around the answers of a dense case."""

    case: Case

    def __str__(self) -> str:
        return f"points around {self.case}"

    def check(self, seed: int) -> collections.Counter[str]:
        batch = self.case.drawn(seed).batch
        rng = np.random.default_rng(seed)
        z = batch["z"][:, None]
        rtol = default_rtol(np.dtype(self.case.dtype))
        distance = rtol * np.geomspace(1e-6, 1e3, _POINTS)[:, None]
        points = z * (1 + distance * rng.normal(size=(len(z), _POINTS, z.shape[-1])))
        with jax.enable_x64(self.case.dtype == "float64"):
            run = jax.jit(jax.vmap(jax.vmap(self._verdicts, (None, 0))))
            cheap, full = jax.device_get(run(batch, points.astype(self.case.dtype)))
        counts = {"points": cheap.size, "passed": cheap.sum(), "not implied": (cheap & ~full).sum()}
        return collections.Counter({name: int(count) for name, count in counts.items()})

    def _verdicts(self, p: Arrays, z: Any) -> tuple[Any, Any]:
        bounds = (p["lower"], p["upper"]) if self.case.boxed else (0.0, np.inf)
        law = Coulomb(p["mu"], d) if (d := self.case.route.dimension) else None
        A, data, dtype = inputs.check(p["A"], Data.of(p["q"], *bounds, None, None, law), None)
        problem, _ = data.arranged(DenseLayout().compiled(A, dtype), A._component_labels(False))
        criterion = Criterion.of(problem, Tolerance())
        z = problem.project(z)
        w = problem.affine(z)
        evidence = Evidence(criterion.whole_errors(z, w), jnp.asarray(False), jnp.asarray(True))
        cheap, full = (test(criterion, z, w, evidence)[0] for test in (judge, audited))
        return cheap == CONVERGED, full == CONVERGED
