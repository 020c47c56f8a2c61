"""What every experiment shares: its options, its progress bar, and its results."""

import argparse
import contextlib
import datetime
import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import tqdm

import jaxlcp
from jaxlcp._support import tables

T = TypeVar("T")
Row = dict[str, Any]

_PACKAGES = (
    "jaxlcp",
    "jax",
    "optax",
    "numpy",
    "scipy",
    "numba",
    "petsc4py",
    "pin",
    "piqp",
    "clarabel",
    "daqp",
    "moreau",
    "pyamg",
    "qdldl",
    "rslab",
    "qpax",
    "quantecon",
    "quantlib",
    "tamaas",
)


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=description)
    add = options.add_argument
    add("--quick", action="store_true", help="small sizes, to see that it runs")
    add("--seed", type=int, default=0, help="for random problems (default: %(default)s)")
    add("--output", type=Path, default=f"results/{name}.json", help="default: %(default)s")
    return options


def progress(items: Iterable[T], title: str) -> Iterable[T]:
    return tqdm.tqdm(list(items), title, leave=False, disable=None)


class Report:
    """Prints tables, and saves each at once, so that an interrupted run keeps what it has."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.path: Path = args.output
        self.document: Row = {
            "date": datetime.date.today().isoformat(),
            "seed": args.seed,
            "quick": args.quick,
            "versions": _versions(),
            "hardware": _hardware(),
            "tables": {},
        }

    def add(self, title: str, rows: Sequence[Row], show: bool = True) -> None:
        if show:
            print(f"\n{title}\n\n{markdown(rows)}", flush=True)
        self.document["tables"][title] = rows
        text = json.dumps(self.document, indent=1, default=lambda number: number.item())
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(text + "\n")


def rows_of(comparison: jaxlcp.Comparison) -> list[Row]:
    return [
        {
            "method": name,
            "status": str(solution.status),
            "iterations": int(solution.iterations),
            "residual": float(solution.residual),
            "warm ms": 1e3 * comparison.seconds[name],
            "of which fixed": 1e3 * comparison.fixed_seconds[name],
        }
        for name, solution in comparison.solutions.items()
    ]


def markdown(rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    return tables.markdown([names, *([_cell(row.get(name)) for name in names] for row in rows)])


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return "-" if value is None else str(value)


def _versions() -> Row:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def _hardware() -> Row:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "cpu": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "devices": [device.device_kind for device in jax.devices()],
    }
