"""The clock, the progress line and the warning of a solve."""

import math
import sys
from collections.abc import Callable

from .._support.stopwatch import Stopwatch
from .planning.case import Case
from .planning.planner import Planned, weakness

_QUIET = 1.5  # The seconds before progress shows unasked.
_REFRESH = 0.2


class Monitor(Stopwatch):
    """With `one_program`, runs of any length should compile nothing but their first slice."""

    def __init__(
        self,
        time_limit: float | None = None,
        progress: bool | None = False,
        one_program: bool = False,
    ) -> None:
        super().__init__(time_limit)
        self.one_program = one_program
        self.progress = progress
        self.shown = False
        self.weakness: str | None = None  # What a traced solve's plan has to warn of.
        self.due = 0.0 if progress else _QUIET if progress is None else math.inf

    def enter_program(self) -> None:
        """For a solve that is traced, which has neither a clock nor a progress line."""
        if self.time_limit < math.inf:
            raise TypeError(
                "time_limit needs the host's clock, which a JAX transformation cannot read; bound "
                "the work with max_iterations"
            )
        self.due = math.inf

    def note(self, case: Case, found: Planned) -> None:
        """Before the plan runs."""
        self.weakness = weakness(case, found)

    def report(self, figures: Callable[[], tuple[str, int, float]], final: bool = False) -> None:
        """Show the stage, the iterations and the residual, if that is due."""
        if self.elapsed < self.due and not (final and self.shown):
            return
        if sys.stderr is None or (self.progress is None and not sys.stderr.isatty()):
            self.due = math.inf
            return
        stage, iterations, residual = figures()
        line = f"{stage}: {iterations} iterations, residual {residual:.2e}, {self.elapsed:.1f} s"
        print(f"\r{line:<72}", end="", file=sys.stderr, flush=True)
        self.due = self.elapsed + _REFRESH
        self.shown = True

    def close(self) -> None:
        if self.shown:
            print(file=sys.stderr)
