"""The `jaxlcp` command."""

import sys
from collections.abc import Sequence

from .syntax import INTERRUPTED, fail, parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:  # This takes seconds, so help and errors of usage come before it.
        from .commands import run
    except KeyboardInterrupt:
        return fail("interrupted", "interrupted", arguments.json, INTERRUPTED)
    return run(arguments)
