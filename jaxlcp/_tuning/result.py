"""What `tune` returns."""

import dataclasses
import math

import numpy as np

from .._methods import Method, Schedule
from .._solve.solution import Solution
from .._support.arrays import is_readable


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuned:
    """A tuned method and the evidence for it. Printing it gives a report.

    Attributes:
        method: The method to pass to `solve`, or to `jaxlcp.io.save_method`.
        before: A convergent run of the method given, or of the default solve if none was.
        after: A convergent run of `method`.
        losses: The log residual at each gradient step. The horizon changes between rounds.
        held_out: The indices of the family's members that tuning never saw.
        seconds: The time spent tuning, compilation included.
        solve_seconds: The warm time for one problem, as in `before` and as in `after`.
    """

    method: Method
    before: Solution
    after: Solution
    losses: np.ndarray
    held_out: np.ndarray
    seconds: float
    solve_seconds: tuple[float, float]

    @property
    def break_even(self) -> float:
        """The number of solves that repay the tuning time; infinite if they are no faster."""
        saved = self.solve_seconds[0] - self.solve_seconds[1]
        return math.ceil(self.seconds / saved) if saved > 0 else math.inf

    def __repr__(self) -> str:
        rows = {"method": _brief(self.method)}
        if is_readable(self.before, self.after):
            held = np.isin(np.arange(np.size(self.after.iterations)), self.held_out)
            for label, members in (("sweeps", ~held), ("held out", held)):
                if members.any():
                    before, after = (_sweeps(s, members) for s in (self.before, self.after))
                    mean = f" (mean of {members.sum()})" if members.sum() > 1 else ""
                    rows[label] = f"{before} before, {after} after{mean}"
        rows["solve time"] = "{:.3g} ms before, {:.3g} ms after".format(
            *(1e3 * seconds for seconds in self.solve_seconds)
        )
        repaid = f"repaid after {self.break_even:,} solves"
        if not np.all(np.asarray(self.before.converged) if is_readable(self.before) else True):
            repaid = "no saving to compare, as the start did not converge"
        elif math.isinf(self.break_even):
            repaid = "never repaid: nothing was gained"
        rows["tuning"] = f"{self.seconds:.1f} s for {len(self.losses)} steps, {repaid}"
        return "\n".join(f"{label:<12}{text}" for label, text in rows.items())


def _sweeps(solution: Solution, members: np.ndarray) -> str:
    iterations, converged, safeguarded, names = (
        np.atleast_1d(x)[members]
        for x in (solution.iterations, solution.converged, solution.safeguarded, solution.method)
    )
    notes = {"not converged": np.sum(~converged), "safeguarded": np.sum(safeguarded)}
    remarks = [f"{count} {note}" for note, count in notes.items() if count]
    return f"{iterations.mean():.4g} [{', '.join([*sorted(set(names)), *remarks])}]"


def _brief(value: object) -> str:
    if isinstance(value, Method):
        fields = ", ".join(f"{name}={_brief(x)}" for name, x in value._fields().items())
        return f"{type(value).__name__}({fields})"
    if isinstance(value, Schedule):
        return f"<{np.size(value.values)} sweeps, then {value.tail:.4g}>"
    if isinstance(value, np.ndarray):
        return f"<{len(value)} rows, {value.min():.3g} to {value.max():.3g}>"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
