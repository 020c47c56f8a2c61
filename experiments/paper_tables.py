"""Run every cell of the paper's six tables. Exits with status 1 if one does not reproduce."""

import sys
import warnings

import jaxlcp

from . import paper
from ._report import Report, Row, parser, progress


def compare(cell: paper.Cell) -> Row:
    with warnings.catch_warnings(action="ignore", category=jaxlcp.ConvergenceWarning):
        solution = cell.solve()
    sweeps = int(solution.iterations) if solution.converged else None
    residual = float(solution.residual) if solution.converged else None
    close = bool(residual and cell.residual and abs(residual / cell.residual - 1) <= 0.01)
    excused = cell.sweeps is None or "not reproducible" in cell.note
    return cell._asdict() | {
        "our sweeps": sweeps,
        "our residual": residual,
        "status": str(solution.status),
        "same count": sweeps == cell.sweeps,
        "residual within 1%": close,
        "reproduced": sweeps == cell.sweeps and (close or excused),
    }


def main() -> int:
    args = parser(__doc__, "paper_tables").parse_args()
    cells = [cell for cell in paper.cells() if cell.m == 60 or not args.quick]
    rows = [compare(cell) for cell in progress(cells, "cells")]

    def summary(title: object, rows: list[Row]) -> Row:
        counts = ("same count", "residual within 1%", "reproduced")
        return {
            "table": title,
            "cells": len(rows),
            "not converged": sum(row["our sweeps"] is None for row in rows),
        } | {name: sum(row[name] for row in rows) for name in counts}

    tables = sorted({row["table"] for row in rows})
    summaries = [summary(k, [row for row in rows if row["table"] == k]) for k in tables]
    report = Report(args)
    report.add("Cells", rows, show=False)
    report.add("The paper's tables", [*summaries, summary("all", rows)])
    return int(not all(row["reproduced"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
