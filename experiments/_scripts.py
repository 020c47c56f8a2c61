"""Peers that run as scripts, in another Python or where a time limit can stop them.

A script gets the path of an .npz file. It prints a line of JSON with z and its milliseconds.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


def run(
    python: str, script: str, seconds: float | None = None, **arrays: Any
) -> tuple[np.ndarray, float]:
    """It raises a `SubprocessError` if the script crashes, or takes longer than this."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        np.savez(path, **arrays)
        command = [python, "-I", Path(__file__).with_name(script), path]
        done = subprocess.run(command, capture_output=True, check=True, text=True, timeout=seconds)
    answer = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
    return np.array(answer["z"]), answer["ms"]


def can_import(python: str, module: str, package: str) -> bool:
    try:
        subprocess.run([python, "-c", f"import {module}"], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipping a peer: {python} cannot import {module} ({package}).")
        return False
    return True


def has_siconos(python: str) -> bool:
    return can_import(python, "siconos.numerics", "Debian: python3-siconos")
