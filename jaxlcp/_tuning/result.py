"""What `tune` returns."""

import dataclasses
import math

import numpy as np

from .._methods import Method, Schedule
from .._solve.solution import Solution, Status
from .._support.arrays import is_readable


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuned:
    """A tuned method and the evidence for it. Printing it gives a report.

    Attributes:
        method: The method to pass to `solve`, or to `jaxlcp.io.save_method`.
        before: A convergent run of the method given, or if none was, of the default solve or with
            a budget of Gauss–Seidel.
        after: A convergent run of `method`.
        losses: The log residual at each gradient step. The horizon changes between rounds.
        held_out: The indices of the family's members that tuning never saw.
        seconds: The time spent tuning, compilation included.
        solve_seconds: The warm time for one problem, as in `before` and as in `after`. With a
            budget, it is that of the start's sweeps to match, and that of the budget.
        budget: The sweeps that were tuned for. Without a budget, this and the next two are None.
        residuals: Each member's residual after those sweeps, with the start and with `method`.
        sweeps_to_match: The sweeps that the start needs on each member for the second of those;
            infinite if a hundred budgets are too few.
    """

    method: Method
    before: Solution
    after: Solution
    losses: np.ndarray
    held_out: np.ndarray
    seconds: float
    solve_seconds: tuple[float, float]
    budget: int | None = None
    residuals: tuple[np.ndarray, np.ndarray] | None = None
    sweeps_to_match: np.ndarray | None = None

    @property
    def break_even(self) -> float:
        """The number of solves that repay the tuning time; infinite if they are no faster."""
        saved = self.solve_seconds[0] - self.solve_seconds[1]
        return math.ceil(self.seconds / saved) if saved > 0 else math.inf

    def __repr__(self) -> str:
        held = np.isin(np.arange(np.size(self.after.iterations)), self.held_out)
        rows = {"method": _brief(self.method)}
        rows |= self._counts(held) if self.budget is None else self._within_budget(held)
        rows["solve time"] = "{:.3g} ms before, {:.3g} ms after".format(
            *(1e3 * seconds for seconds in self.solve_seconds)
        ) + ("" if self.budget is None else ", for that residual")
        repaid = f"repaid after {self.break_even:,} solves"
        if self.budget is None and is_readable(self.before) and not np.all(self.before.converged):
            repaid = "no saving to compare, as the start did not converge"
        elif math.isinf(self.break_even):
            repaid = "never repaid: nothing was gained"
        rows["tuning"] = f"{self.seconds:.1f} s for {len(self.losses)} steps, {repaid}"
        return "\n".join(f"{label:<12}{text}" for label, text in rows.items())

    def _counts(self, held: np.ndarray) -> dict[str, str]:
        rows = {}
        for label, members in (("sweeps", ~held), ("held out", held)):
            if members.any() and is_readable(self.before, self.after):
                before, after = (_sweeps(s, members) for s in (self.before, self.after))
                rows[label] = f"{before} before, {after} after{_of(members, 'mean')}"
        return rows

    def _within_budget(self, held: np.ndarray) -> dict[str, str]:
        assert self.residuals is not None and self.sweeps_to_match is not None
        rows = {"budget": _count(self.budget or 0)}
        for label, members in (("residual", ~held), ("held out", held)):
            if members.any():
                before, after = (_geometric_mean(np.ravel(r)[members]) for r in self.residuals)
                mean = _of(members, "geometric mean")
                rows[label] = f"{before:.3g} before, {after:.3g} after{mean}"
        tested = held if held.any() else ~held
        sweeps = np.median(np.ravel(self.sweeps_to_match)[tested])
        needs = _count(sweeps) if sweeps < np.inf else "over a hundred times as many sweeps"
        where = " on those held out" if held.any() else ""
        rows["to match"] = f"the start needs {needs}{where}{_of(tested, 'median')}"
        if is_readable(self.before, self.after):
            rows["run on"] = f"before: {_convergence(self.before)}"
            rows[""] = f"after: {_convergence(self.after)}"
        return rows


def _count(sweeps: float) -> str:
    return "1 sweep" if sweeps == 1 else f"{sweeps:g} sweeps"


def _of(members: np.ndarray, average: str) -> str:
    return f" ({average} of {members.sum()})" if members.sum() > 1 else ""


def _geometric_mean(residuals: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(np.exp(np.log(residuals, dtype=float).mean()))


def _convergence(solution: Solution) -> str:
    converged, iterations, residual, status = np.atleast_1d(
        solution.converged, solution.iterations, solution.residual, solution._status
    )
    count = f"{converged.sum()} of {converged.size} converge"
    if converged.all():
        return f"{count if converged.size > 1 else 'converges'} in {iterations.mean():.4g} sweeps"
    ends = ", ".join(str(Status(code)) for code in np.unique(status[~converged]))
    reached = _geometric_mean(residual[~converged])
    return (
        f"{count if converged.size > 1 else 'does not converge'} ({ends}; residual {reached:.2g})"
    )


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
