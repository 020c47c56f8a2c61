"""Set up jaxlcp in .venv, with nothing but Python, and run it.

python run.py demo              tune the paper's example, and compare with its parameters
python run.py test [ARGS]       test every feature, in a few minutes; ARGS go to pytest
python run.py test --all        run the slow tests too
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
COMMANDS = {
    "demo": (".", ["-m", "experiments.demo"]),
    "test": (
        ".[test]",
        ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"],
    ),
}


def environment(requirement: str) -> Path:
    """The interpreter of .venv, after installing whatever has changed since the last run."""
    home = ROOT / ".venv"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    recipe = requirement.encode() + (ROOT / "pyproject.toml").read_bytes()
    stamp = home / f"installed-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not stamp.exists():
        print(f"Installing {requirement} into {home}", flush=True)
        if not python.exists():
            venv.create(home, with_pip=True)
        install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
        if subprocess.call([python, *install, "--editable", requirement], cwd=ROOT):
            sys.exit("The installation failed; pip's message is above.")
        stamp.touch()
    return python


def main(name: str = "", *arguments: str) -> int:
    if name not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxlcp needs Python 3.11 or newer.")
    requirement, command = COMMANDS[name]
    return subprocess.call([environment(requirement), *command, *arguments], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
