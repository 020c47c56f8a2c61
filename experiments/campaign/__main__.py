"""Random problems with planted answers: are verdicts and derivatives right, in any units?"""

import collections
import concurrent.futures
import itertools
import sys
from collections.abc import Sequence

from .._report import Report, Row, parser, progress
from . import cases
from .answers import PRECISIONS, Case, ForGPU
from .implication import Implication
from .steps import Run

Check = Case | ForGPU | Run | Implication
Counts = collections.Counter[str]

_FAULTS = "wrong z", "wrong derivative", "wrong run", "not implied"


def _in_dtype(check: Check, dtype: str) -> Check:
    if isinstance(check, ForGPU | Implication):
        return type(check)(check.case._replace(dtype=dtype))
    return check._replace(dtype=dtype)


def _percent(counts: Counts, part: str, whole: str) -> float | None:
    return 100 * counts[part] / counts[whole] if counts[whole] else None


def _answers(counts: Counts) -> Row:
    return {
        "problems": counts["problems"],
        "wrong": counts["wrong z"],
        "another solution": counts["another solution"],
        "failed %": _percent(counts, "failed", "problems"),
        "status changed %": _percent(counts, "status changed", "problems"),
        "derivatives": counts["derivatives"],
        "finite and wrong": counts["wrong derivative"],
        "NaN %": _percent(counts, "NaN", "derivatives"),
        "near a kink": counts["near a kink"],
    }


def main() -> None:
    options = parser(__doc__, "campaign")
    options.add_argument("--only", default="", help="the checks with this text in their names")
    options.add_argument("--workers", type=int, default=2, help="default: %(default)s")
    args = options.parse_args()
    groups: dict[str, Sequence[Check]] = {**cases.ANSWERS, "runs": cases.RUNS}
    groups["points"] = cases.IMPLICATIONS
    tasks = [
        (name, dtype, _in_dtype(check, dtype))
        for (name, checks), dtype in itertools.product(groups.items(), PRECISIONS)
        for check in checks[: 1 if args.quick else None]
        if args.only in str(_in_dtype(check, dtype))
    ]
    report = Report(args)
    totals = collections.defaultdict(collections.Counter)
    rows = []
    # A process for each check gives its programs back.
    with concurrent.futures.ProcessPoolExecutor(args.workers, max_tasks_per_child=1) as pool:
        futures = [pool.submit(check.check, args.seed) for *_, check in tasks]
        for (name, dtype, check), future in progress(zip(tasks, futures, strict=True), "checks"):
            totals[name, dtype] += future.result()
            rows.append({"check": str(check), **future.result()})
            report.add("Each check", rows, show=False)

    def table(title: str, rows: list[Row]) -> None:
        if rows:
            report.add(title, rows)

    answers = {key: counts for key, counts in totals.items() if key[0] in cases.ANSWERS}
    answers["All", "both"] = sum(answers.values(), collections.Counter())
    table("Answers", [{"kind": k, "dtype": d, **_answers(c)} for (k, d), c in answers.items()])
    for title, kind, columns in (
        ("Runs of time steps", "runs", ("runs", "wrong run", "failed")),
        ("The cheap test", "points", ("points", "passed", "not implied")),
    ):
        found = {dtype: counts for (name, dtype), counts in totals.items() if name == kind}
        table(title, [{"dtype": d, **{key: c[key] for key in columns}} for d, c in found.items()])
    if faulty := [row["check"] for row in rows if any(row.get(fault) for fault in _FAULTS)]:
        sys.exit(f"Wrong results in: {'; '.join(faulty)}")


if __name__ == "__main__":
    main()
