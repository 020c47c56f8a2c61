"""Code in an interpreter of its own, so that a crash or a hang shows as a failure."""

import subprocess
import sys
from pathlib import Path

HUNG = 600  # Seconds. Far more than the slowest machine needs.


def run_python(code, *options):
    command, root = [sys.executable, *options, "-c", code], Path(__file__).parent.parent
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=HUNG)
    assert run.returncode == 0, run.stderr
    return run
