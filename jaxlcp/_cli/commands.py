"""What the `jaxlcp` command does."""

import argparse
import json
import math
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import jaxlcp

from .._methods import NAMEABLE
from ..io._files import BoundsWarning, FrictionWarning, atomic
from .syntax import CRASHED, INTERRUPTED, NOT_CONVERGED, fail

_WRITERS = {
    ".npy": lambda file, z: np.save(file, z),
    ".npz": lambda file, z: np.savez(file, z=z),
    ".mat": lambda file, z: scipy.io.savemat(file, {"z": z}, oned_as="column"),
    ".mtx": lambda file, z: scipy.io.mmwrite(file, z[:, None], symmetry="general"),
    ".csv": lambda file, z: np.savetxt(file, z, "%.17g"),
    ".txt": lambda file, z: np.savetxt(file, z, "%.17g"),
}


def run(args: argparse.Namespace) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxlcp.ConvergenceWarning)
            command = {"gallery": _write_problem, "explain": _explain}.get(args.command, _run)
            return command(args)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        return fail("bad input", message, args.json)
    except KeyboardInterrupt:
        return fail("interrupted", "interrupted", args.json, INTERRUPTED)
    except Exception as error:
        traceback.print_exc()
        return fail("internal error", repr(error), args.json, CRASHED)


def _explain(args: argparse.Namespace) -> int:
    A, q, method, options, notes = _arguments(args)
    text = jaxlcp.explain(A, q, method, **options)
    print(json.dumps({"explanation": text, "n": len(q), "notes": notes}) if args.json else text)
    return 0


def _run(args: argparse.Namespace) -> int:
    _check_output(args)
    A, q, method, options, notes = _arguments(args)
    command = _solve if args.command == "solve" else _tune
    solution, text, extra = command(A, q, method, options, args.output)
    succeeded = _succeeded(solution, options)
    if args.json:
        summary = {
            "converged": bool(solution.converged),
            "status": str(solution.status),
            "message": solution.message,
            "method": solution.method,
            "n": len(q),
            "iterations": int(solution.iterations),
            "residual": _number(solution.residual),
            "safeguarded": bool(solution.safeguarded),
            "output": args.output if succeeded else None,
            "notes": notes,
        }
        print(json.dumps(summary | extra))
    elif text:
        print(text)
    if not succeeded:
        print(f"jaxlcp: {solution.message} Nothing was written.", file=sys.stderr)
    return 0 if succeeded else NOT_CONVERGED


def _arguments(args: argparse.Namespace) -> tuple[Any, np.ndarray, Any, dict[str, Any], list[str]]:
    """A, q, the method and the keywords for the library, and the notes that have been printed."""
    kinds = {name.lower(): kind for name, kind in NAMEABLE.items()}
    method = kinds[args.method]() if args.method else None
    method = jaxlcp.io.load_method(args.params) if args.params else method
    A, q, options, notes = _read(args)
    for note in notes:
        print(f"jaxlcp: note: {note}", file=sys.stderr)
    settings = "atol", "rtol", "max_iterations", "time_limit", "progress", "budget"
    options |= {name: value for name, value in vars(args).items() if name in settings}
    return A, q, method, options, notes


def _read(args: argparse.Namespace) -> tuple[Any, np.ndarray, dict[str, Any], list[str]]:
    """A, q, the other vectors as keywords, and what there is to say about how they were read."""
    names = "matrix", "vector", "column", "rhs", "layout", "transpose"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxlcp.io.ReadingWarning)
        A, q = jaxlcp.io.read_problem(args.problem, args.q, **{k: vars(args)[k] for k in names})
        given = {side: vars(args)[side] for side in ("lower", "upper")}
        options: dict[str, Any] = {
            k: _number_or_file(x, k, len(q)) for k, x in given.items() if x is not None
        }
        if args.z0:
            options["z0"] = jaxlcp.io.read_vector(args.z0, len(q), name="z")
    notes = [str(w.message) for w in caught if w.category is jaxlcp.io.ReadingWarning]
    if any(w.category is BoundsWarning for w in caught) and None in given.values():
        stored = jaxlcp.io.read_bounds(args.problem, len(q))
        if used := [side for side in given if side in stored and side not in options]:
            options |= {side: stored[side] for side in used}
            notes.append(
                f"{args.problem}: used its bounds ({' and '.join(used)}); --lower and --upper "
                "replace them"
            )
    rubbing = [str(w.message) for w in caught if w.category is FrictionWarning]
    sources = [path for path in (args.problem, args.q) if _is_about(rubbing, path)]
    law, remarks = _friction(args, sources[0] if sources else None)
    return A, q, options | {"friction": law}, notes + remarks


def _is_about(messages: list[str], path: str | None) -> bool:
    return any(message.startswith(f"{path}: ") for message in messages)


def _friction(args: argparse.Namespace, source: str | None) -> tuple[Any, list[str]]:
    """The law from the options, or else from the file that has one, and a note about that."""
    stored = None if source is None else jaxlcp.io.read_bounds(source)["friction"]
    dimension = args.dimension or (3 if stored is None else stored.dimension)
    if args.friction is not None:
        law = jaxlcp.Coulomb(_number_or_file(args.friction, "mu"), dimension)
        return law, [] if stored is None else [f"{source}: replaced its friction by --friction"]
    if args.dimension and (stored is None or stored.dimension != dimension):
        raise ValueError("--dimension describes the contacts of --friction; give that too")
    notes = [] if stored is None else [f"{source}: used its friction; --friction replaces it"]
    return stored, notes


def _write_problem(args: argparse.Namespace) -> int:
    A, *vectors = getattr(jaxlcp.gallery, args.name)(args.size)
    files = {"A.mtx": A, "q.csv": vectors[0]}
    if len(vectors) > 1 and vectors[1].any():
        files["lower.csv"] = vectors[1]
    paths = {Path(args.output, name): array for name, array in files.items()}
    if not args.force and (taken := [str(path) for path in paths if path.exists()]):
        raise ValueError(f"{', '.join(taken)} would be replaced; pass --force, or another folder")
    Path(args.output).mkdir(parents=True, exist_ok=True)
    for path, array in paths.items():
        with atomic(path) as file:
            (scipy.io.mmwrite if array is A else _WRITERS[".csv"])(file, array)
    names = list(map(str, paths))
    n = len(vectors[0])
    print(json.dumps({"files": names, "n": n}) if args.json else f"n = {n}: {' '.join(names)}")
    return 0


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
    if _succeeded(tuned.after, options):
        jaxlcp.io.save_method(output, tuned.method)
    extra = {
        "iterations_before": int(tuned.before.iterations),
        "tuning_seconds": tuned.seconds,
        "break_even": _number(tuned.break_even),
    }
    if tuned.residuals is not None:
        extra |= {
            "budget": tuned.budget,
            "residual_before": _number(tuned.residuals[0]),
            "residual_after": _number(tuned.residuals[1]),
            "sweeps_to_match": _number(tuned.sweeps_to_match),
        }
    return tuned.after, str(tuned), extra


def _succeeded(solution: jaxlcp.Solution, options: dict[str, Any]) -> bool:
    """Sweeps within a budget are not meant to converge."""
    return bool(solution.converged) or options.get("budget") is not None


def _number(x: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return np.asarray(x).item() if math.isfinite(x) else None


def _check_output(args: argparse.Namespace) -> None:
    """Fail before the work is done, not after."""
    if args.output is None:
        return
    output = Path(args.output)
    if args.command == "solve" and output.suffix.lower() not in _WRITERS:
        raise ValueError(f"{output}: the output must end in one of {', '.join(_WRITERS)}")
    if output.is_dir() or not os.access(output.resolve().parent, os.W_OK):
        raise ValueError(f"{output}: expected a file in a folder that exists and is writable")
    for source in (args.problem, args.q, args.lower, args.upper, args.friction):
        if source and output.exists() and os.path.exists(source) and output.samefile(source):
            raise ValueError(f"{output}: the output would overwrite an input")


def _number_or_file(text: str, name: str, n: int | None = None) -> float | np.ndarray:
    try:
        return float(text)
    except ValueError:
        return jaxlcp.io.read_vector(text, n, name=name)
