"""The paper's published runs. `python -m experiments.paper_tables` runs all sizes."""

import pytest

from experiments import paper, paper_tables

from .marks import slow


@pytest.mark.parametrize("table", [*map(slow, range(1, 5)), 5, 6])
def test_table(table):
    cells = [cell for cell in paper.cells() if cell.table == table]
    smallest = min(cell.m for cell in cells)
    rows = [paper_tables.compare(cell) for cell in cells if cell.m == smallest]
    assert rows and [row for row in rows if not row["reproduced"]] == []
