"""Peers that run as scripts, in another Python or where a time limit can stop them.

A script gets the path of an .npz file. It prints a line of JSON.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


def answer(
    interpreter: list[str], script: str, seconds: float | None = None, **arrays: Any
) -> dict[str, Any]:
    """It raises a `SubprocessError` if the script crashes, or takes longer than this."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, **arrays)
        command = [*interpreter, Path(__file__).with_name(script), path]
        done = subprocess.run(command, capture_output=True, check=True, text=True, timeout=seconds)
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def run(
    python: str, script: str, seconds: float | None = None, **arrays: Any
) -> tuple[np.ndarray, float]:
    """For a script that answers with z and its milliseconds."""
    found = answer([python, "-I"], script, seconds, **arrays)
    return np.array(found["z"]), found["ms"]


def can_import(python: str, module: str, package: str) -> bool:
    try:
        subprocess.run([python, "-c", f"import {module}"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipping a peer: {python} cannot import {module} ({package}).")
        return False
    return True


def has_siconos(python: str) -> bool:
    """Without SciPy its script for friction would crash, which would count against Siconos."""
    return can_import(python, "siconos.numerics, scipy", "Debian: python3-siconos python3-scipy")
