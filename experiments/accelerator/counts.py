"""What the main programs would ask of a GPU: launches, bytes, and waits for the host."""

import sys
from pathlib import Path

import jax
import numpy as np

from .._report import Report, Row, parser, progress
from .compiler import Compiled, lack
from .programs import PROGRAMS, Program
from .waits import with_waits


def counted(description: Path, program: Program) -> Row:
    compiled = Compiled(description, program.function, *program.arguments)
    (_, steps), waits = with_waits(program.function, *program.arguments)
    return {
        "launches in a pass": compiled.work.launches,
        "GB in a pass": compiled.work.traffic / 1e9,
        "longest counted loop": compiled.longest_loop,
        "steps of a run": int(np.max(steps)),
        "waits of a run": waits,
    }


def main() -> None:
    options = parser(__doc__, "accelerator.counts")
    options.add_argument("description", type=Path, help="of the GPU, in XLA's text format")
    args = options.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    if missing := lack(args.description):
        sys.exit(f"Nothing can be compiled for a GPU: {missing}.")
    rows = [
        {"program": name, **counted(args.description, make(args.quick, args.seed))}
        for name, make in progress(PROGRAMS.items(), "programs")
    ]
    Report(args).add("Counts", rows)


if __name__ == "__main__":
    main()
