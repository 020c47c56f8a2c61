"""The set-up and the published tables of D.-K. Li, L. Wang and Y.-Y. Liu, "A relaxation accelerated
two-sweep modulus-based matrix splitting iteration method for solving linear complementarity
problems". The figures in paper_tables.csv are the authors'.
"""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import jaxlcp

from ._report import markdown

ATOL, MAX_SWEEPS = 1e-5, 500
EXAMPLES = {1: jaxlcp.gallery.example1, 2: jaxlcp.gallery.example2}
OMEGA1 = {1: 0.8, 2: 1.0}
CHOSEN = {
    1: jaxlcp.RATMMS(theta=1.7, omega3=0.5, omega1=OMEGA1[1]),
    2: jaxlcp.RATMMS(theta=1.9, omega3=0.5, omega1=OMEGA1[2]),
}
"""The authors' best parameters for each example."""

_METHODS = {
    "RATMSOR": jaxlcp.RATMMS,
    "ATMSOR": jaxlcp.ATMMS,
    "GTMSOR": jaxlcp.GTMMS,
    "GMSOR": jaxlcp.GMMS,
}


class Cell(NamedTuple):
    """One published run. `sweeps` and `residual` are None if it did not converge."""

    table: int
    example: int
    m: int
    mu: float
    name: str
    fields: dict[str, float]
    sweeps: int | None
    residual: float | None
    note: str

    def solve(self) -> jaxlcp.Solution:
        fields: Any = self.fields
        method = _METHODS[self.name](omega1=OMEGA1[self.example], **fields)
        A, q = EXAMPLES[self.example](self.m, self.mu)
        return jaxlcp.solve(A, q, method, atol=ATOL, max_iterations=MAX_SWEEPS)


def cells() -> list[Cell]:
    with open(Path(__file__).with_name("paper_tables.csv"), newline="") as file:
        return [
            Cell(
                table=int(row["table"]),
                example=int(row["example"]),
                m=int(row["m"]),
                mu=float(row["mu"]),
                name=row["method"],
                fields={k: float(row[k]) for k in ("alpha", "theta", "omega3") if row[k]},
                sweeps=int(row["iterations"]) if row["iterations"] else None,
                residual=float(row["residual"]) if row["residual"] else None,
                note=row["note"],
            )
            for row in csv.DictReader(file)
        ]


def side_by_side(published: list[Cell], ours: list[int | None]) -> str:
    """The tables in Markdown, with "theirs / ours" in each cell."""
    tables: dict[str, dict[str, dict[str, str]]] = {}
    for cell, count in zip(published, ours, strict=True):
        if cell.table in (1, 4):
            row = f"Ω₃ = {cell.fields['omega3']:g}"
            column = f"θ = {cell.fields['theta']:g}"
        elif cell.table in (2, 5):
            row = f"μ = {cell.mu:g}, {cell.name}"
            column = f"m = {cell.m}"
        else:
            row = f"m = {cell.m}, {cell.name}"
            column = f"α = {cell.fields['alpha']:g}"
        table = tables.setdefault(f"Table {cell.table}, example {cell.example}", {})
        table.setdefault(row, {})[column] = f"{cell.sweeps or '–'} / {count or '–'}"
    return "\n\n".join(
        markdown([{title: row, **entries} for row, entries in table.items()])
        for title, table in tables.items()
    )
