"""The syntax of the `jaxlcp` command. It imports no numerics, so that help comes at once."""

import argparse
import json
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__

CRASHED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

# Tests keep these three in step with the package.
METHODS = (
    "ratmms atmms gtmms gmms tmms mms psor multigrid projectedcg activeset interiorpoint lemke "
    "default"
)
PROBLEMS = (
    "example1 example2 obstacle mesh_obstacle beam plate composite inclusion stopping stopping_2d "
    "heston cantilever cantilever_3d pile pile_3d linear_program quadratic_program"
)
OUTPUTS = ".npy .npz .mat .mtx .csv .txt"

_SHORTENED = {"--l": "--lower", "--ma": "--max-iterations", "--p": "--params", "--r": "--rtol"}
_EPILOG = f"exit status: 0 converged, {BAD_INPUT} bad input, {NOT_CONVERGED} not converged"


def fail(status: str, message: str, as_json: bool, code: int = BAD_INPUT) -> int:
    print(f"jaxlcp: error: {message}", file=sys.stderr)
    if as_json:
        print(json.dumps({"converged": False, "status": status, "message": message}))
    return code


def parse(argv: Sequence[str]) -> argparse.Namespace:
    as_json = any(len(word) > 2 and "--json".startswith(word) for word in argv)

    class Parser(argparse.ArgumentParser):
        def error(self, message: str) -> NoReturn:
            self.print_usage(sys.stderr)
            sys.exit(fail("bad usage", message, as_json))

    description = "Find z >= 0 with w = Az + q >= 0 and z'w = 0."
    parser = Parser(prog="jaxlcp", description=description, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"jaxlcp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="solve a problem", epilog=_EPILOG)
    solve.add_argument("-o", "--output", help=f"file for z ({OUTPUTS}); by default z is printed")
    tune = commands.add_parser("tune", help="find fast parameters for a problem", epilog=_EPILOG)
    tune.add_argument("-o", "--output", required=True, help="JSON file for the parameters")
    tune.add_argument(
        "--budget", type=int, metavar="K", help="aim at the least residual after exactly K sweeps"
    )
    explain = commands.add_parser("explain", help="say what solve would run, where, and why")
    explain.add_argument("-o", "--output", help="ignored, so that any solve can be explained")
    for command in (solve, tune, explain):
        _add_problem(command)
        _add_settings(command)

    gallery = commands.add_parser("gallery", help="write a test problem to files")
    gallery.add_argument("name", choices=PROBLEMS.split(), metavar="NAME", help=PROBLEMS)
    gallery.add_argument("size", type=int, help="the first argument of its function in the gallery")
    gallery.add_argument(
        "-o", "--output", default=".", help="folder for A.mtx, q.csv and lower.csv"
    )
    gallery.add_argument("--force", action="store_true", help="replace files that exist")
    for command in (solve, tune, explain, gallery):
        command.add_argument("--json", action="store_true", help="print the outcome as JSON")
    return parser.parse_args(_tidied(argv))


def _add_problem(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the problem").add_argument
    add("problem", help="the matrix, or a file of variables with A (or M) and q")
    add("q", nargs="?", help="the vector q")
    add("--lower", help="a number or a file (default: the problem's own, or 0)")
    add("--upper", help="a number or a file (default: the problem's own, or inf)")
    add("--friction", metavar="MU", help="a number or a file (default: the problem's own, or none)")
    add("--dimension", type=int, choices=(2, 3), help="of contacts (default: the file's, or 3)")
    add("--matrix", metavar="NAME", help="the variable that holds A")
    add("--vector", metavar="NAME", help="the variable that holds q")
    add("--column", metavar="NAME", help="the column of q's table, by name or by number from 1")
    add("--rhs", action="store_true", help="the vector is b in w = Az - b")
    add("--layout", choices=("dense", "triplets"), help="how a text table gives A")
    add("--transpose", action="store_true", help="the file holds A by columns")


def _add_settings(command: argparse.ArgumentParser) -> None:
    choice = command.add_mutually_exclusive_group().add_argument
    add = command.add_argument
    choice("--method", type=str.lower, choices=METHODS.split(), metavar="NAME", help=METHODS)
    choice("--params", metavar="FILE", help="a method saved by 'jaxlcp tune'")
    add("--z0", metavar="FILE", help="a warm start")
    add("--atol", type=float, help="stop at |min(z, w)| <= ATOL")
    add("--rtol", type=float, help="a tolerance free of units (default: 1e-8)")
    add("--max-iterations", type=int, metavar="N")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")


def _tidied(argv: Sequence[str]) -> list[str]:
    """Keeps short forms that other options would make ambiguous, and glues bounds to their values.

    argparse would take the value in `--lower -inf` for an option.
    """
    words: list[str] = []
    shortened = _SHORTENED | ({"--t": "--transpose"} if argv and argv[0] == "tune" else {})
    signed = "--lower", "--upper", "--friction"
    for word in argv:
        option, equals, value = word.partition("=")
        word = shortened.get(option, option) + equals + value
        if words and words[-1] in signed and not word.startswith("--"):
            word = f"{words.pop()}={word}"
        words.append(word)
    return words
