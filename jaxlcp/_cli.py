"""The command line."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import jaxlcp
from jaxlcp.io._files import atomic

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130

_METHODS = {
    kind.__name__.lower(): kind
    for kind in (
        *(jaxlcp.RATMMS, jaxlcp.ATMMS, jaxlcp.GTMMS, jaxlcp.GMMS, jaxlcp.TMMS, jaxlcp.MMS),
        *(jaxlcp.PSOR, jaxlcp.Lemke, jaxlcp.InteriorPoint),
    )
}
_WRITERS = {
    ".npy": lambda file, z: np.save(file, z),
    ".npz": lambda file, z: np.savez(file, z=z),
    ".mat": lambda file, z: scipy.io.savemat(file, {"z": z}, oned_as="column"),
    ".mtx": lambda file, z: scipy.io.mmwrite(file, z[:, None], symmetry="general"),
    ".csv": lambda file, z: np.savetxt(file, z, "%.17g"),
    ".txt": lambda file, z: np.savetxt(file, z, "%.17g"),
}


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(_glue_bounds(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxlcp.ConvergenceWarning)
            return _run(args)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{named}: {error.strerror}" if named else str(error) or "out of memory"  # pyright: ignore[reportAttributeAccessIssue]
        print(f"jaxlcp: error: {message}", file=sys.stderr)
        if args.json:
            print(json.dumps({"converged": False, "status": "bad input", "message": message}))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _run(args: argparse.Namespace) -> int:
    _check_output(args)
    method: Any = _METHODS[args.method]() if args.method else None
    method = jaxlcp.io.load_method(args.params) if args.params else method
    A, q = jaxlcp.io.read_problem(args.problem, args.q)
    options = {
        "lower": _bound(args.lower, "lower", len(q)),
        "upper": _bound(args.upper, "upper", len(q)),
        "z0": args.z0 and jaxlcp.io.read_vector(args.z0, len(q), name="z"),
        "atol": args.atol,
        "rtol": args.rtol,
        "max_iterations": args.max_iterations,
    }
    command = _solve if args.command == "solve" else _tune
    solution, text, extra = command(A, q, method, options, args.output)
    if args.json:
        residual = float(solution.residual)
        summary = {
            "converged": bool(solution.converged),
            "status": str(solution.status),
            "message": solution.message,
            "method": solution.method,
            "n": len(q),
            "iterations": int(solution.iterations),
            "residual": residual if math.isfinite(residual) else None,
            "safeguarded": bool(solution.safeguarded),
            "output": args.output if solution.converged else None,
        }
        print(json.dumps(summary | extra))
    elif text:
        print(text)
    if not solution.converged:
        print(f"jaxlcp: {solution.message} Nothing was written.", file=sys.stderr)
    return 0 if solution.converged else NOT_CONVERGED


_Outcome = tuple[jaxlcp.Solution, str, dict[str, Any]]


def _solve(A: Any, q: Any, method: Any, options: dict[str, Any], output: str | None) -> _Outcome:
    solution = jaxlcp.solve(A, q, method, **options)
    z = np.asarray(solution.z)
    text = (
        f"{solution.status}: {solution.iterations} iterations, residual {solution.residual:.3g}, "
        f"method {solution.method}{' (safeguard)' if solution.safeguarded else ''}"
    )
    if not solution.converged:
        return solution, text, {}
    if output is None:  # The summary becomes a comment, so that the output can be read back.
        return solution, "\n".join([f"# {text}", *map(repr, z.tolist())]), {"z": z.tolist()}
    with atomic(output) as file:
        _WRITERS[Path(output).suffix.lower()](file, z)
    return solution, text, {}


def _tune(A: Any, q: Any, method: Any, options: dict[str, Any], output: str) -> _Outcome:
    tuned = jaxlcp.tune(A, q, method, **options)
    if tuned.after.converged:
        jaxlcp.io.save_method(output, tuned.method)
    extra = {
        "iterations_before": int(tuned.before.iterations),
        "tuning_seconds": tuned.seconds,
        "break_even": tuned.break_even if math.isfinite(tuned.break_even) else None,
    }
    return tuned.after, str(tuned), extra


def _check_output(args: argparse.Namespace) -> None:
    """Fail before the work is done, not after."""
    if args.output is None:
        return
    output = Path(args.output)
    if args.command == "solve" and output.suffix.lower() not in _WRITERS:
        raise ValueError(f"{output}: the output must end in one of {', '.join(_WRITERS)}")
    if output.is_dir() or not os.access(output.resolve().parent, os.W_OK):
        raise ValueError(f"{output}: expected a file in a folder that exists and is writable")
    for source in (args.problem, args.q, args.lower, args.upper):
        if source and output.exists() and os.path.exists(source) and output.samefile(source):
            raise ValueError(f"{output}: the output would overwrite an input")


def _bound(text: str, name: str, n: int) -> float | np.ndarray:
    try:
        return float(text)
    except ValueError:
        return jaxlcp.io.read_vector(text, n, name=name)


def _glue_bounds(argv: Sequence[str]) -> list[str]:
    """Turn `--lower -inf` into `--lower=-inf`; argparse would take the value for an option."""
    glued: list[str] = []
    for word in argv:
        if glued and glued[-1] in ("--lower", "--upper") and not word.startswith("--"):
            word = f"{glued.pop()}={word}"
        glued.append(word)
    return glued


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxlcp",
        description="Find z >= 0 with w = Az + q >= 0 and z'w = 0.",
        epilog=f"exit status: 0 converged, {BAD_INPUT} bad input, {NOT_CONVERGED} not converged",
    )
    parser.add_argument("--version", action="version", version=f"jaxlcp {jaxlcp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, output in (
        (
            "solve",
            "solve a problem",
            f"file for z ({', '.join(_WRITERS)}); by default z is printed",
        ),
        ("tune", "find fast parameters for a problem", "JSON file for the parameters"),
    ):
        command = commands.add_parser(name, help=purpose, epilog=parser.epilog)
        add = command.add_argument
        add("problem", help="the matrix, or a .mat or .npz file with A (or M) and q")
        add("q", nargs="?", help="the vector q")
        add("-o", "--output", required=name == "tune", help=output)
        choice = command.add_mutually_exclusive_group().add_argument
        choice("--method", type=str.lower, choices=_METHODS, help="default: jaxlcp chooses")
        choice("--params", metavar="FILE", help="a method saved by 'jaxlcp tune'")
        add("--lower", default="0", help="a number or a file (default: 0)")
        add("--upper", default="inf", help="a number or a file (default: inf)")
        add("--z0", metavar="FILE", help="a warm start")
        add("--atol", type=float, help="stop at |min(z, w)| <= ATOL")
        add("--rtol", type=float, help="a tolerance free of units (default: 1e-8)")
        add("--max-iterations", type=int, metavar="N")
        add("--json", action="store_true", help="print the outcome as JSON")
    return parser
