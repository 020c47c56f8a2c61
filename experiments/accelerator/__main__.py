"""Times of the main programs on JAX's accelerator and on the CPU, with each answer checked."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlcp._support.stopwatch import timed

from .._measure import compiled, race
from .._report import Report, Row, parser, progress
from .programs import PROGRAMS, Program

_ROUNDS = 5  # The slowest call takes a few seconds on a CPU.


def measured(make: Callable[[], Program], quick: bool) -> Row:
    """Each device's program is built and compiled afresh. Their warm calls then alternate."""
    devices = {
        device.platform.upper(): device for device in (jax.devices()[0], jax.devices("cpu")[0])
    }
    row: Row = {"right": True}
    calls: dict[str, Callable[[], Any]] = {}
    for name, device in devices.items():
        jax.clear_caches()
        with jax.default_device(device):
            program = make()
            placed = jax.device_put(program.arguments, device)
            call, row[f"{name} compiling s"] = timed(
                functools.partial(compiled, program.function, *placed)
            )
            answer, steps = jax.device_get(call())
            row[f"{name} error"] = error = program.error(answer)
        row[f"{name} steps"] = int(np.max(steps))
        row["right"] &= error <= program.tolerance
        calls[f"{name} warm ms"] = call
    times = race(*calls.values(), rounds=1 if quick else _ROUNDS)
    gain = {"times as fast": times[1] / times[0]} if len(times) > 1 else {}
    return dict(zip(calls, times, strict=True)) | gain | row


def main() -> None:
    options = parser(__doc__, "accelerator")
    options.add_argument("--only", default="", help="the programs with this text in their names")
    args = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    if jax.default_backend() == "cpu":
        print("JAX has found no accelerator, so the programs run only on the CPU.")
    report = Report(args)
    rows: list[Row] = []
    for name in progress((name for name in PROGRAMS if args.only in name), "programs"):
        make = functools.partial(PROGRAMS[name], args.quick, args.seed)
        try:
            rows.append({"program": name, **measured(make, args.quick)})
        except ImportError as error:
            print(f'"{name}" is left out. {error}.')
        report.add("Times", rows, show=False)
    report.add("Times", rows)
    if wrong := [row["program"] for row in rows if not row["right"]]:
        sys.exit(f"Wrong answers from: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
