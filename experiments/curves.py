"""The README's figure: the residual after each sweep, before and after tuning."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxlcp

from . import paper
from ._report import Report, parser, progress

Histories = dict[str, list[float]]


def contenders(A: Any, q: np.ndarray, chosen: jaxlcp.RATMMS, quick: bool) -> Histories:
    def solve(method: Any, history: bool = False) -> jaxlcp.Solution:
        return jaxlcp.solve(A, q, method, atol=paper.ATOL, history=history)

    def tuned(method: Any) -> Any:
        effort: Any = {"rounds": 1, "steps": 5} if quick else {}
        return jaxlcp.tune(A, q, method, atol=paper.ATOL, **effort).method

    start = jaxlcp.RATMMS(omega1=chosen.omega1)
    relaxed = map(jaxlcp.PSOR, np.arange(1, 1.95, 0.01))
    methods = {
        "RATMMS, θ = 1, Ω₃ = 0": start,
        "RATMMS, the paper's θ and Ω₃": chosen,
        "RATMMS, tuned": tuned(start),
        "projected SOR, best ω": min(relaxed, key=lambda method: int(solve(method).iterations)),
    }
    if not quick:
        methods["tune(A, q)"] = tuned(None)
    return {
        name: np.asarray(solve(m, history=True).history).tolist() for name, m in methods.items()
    }


def histories(quick: bool) -> dict[str, Histories]:
    m = 10 if quick else 60
    problems = {f"Example 1, m = {m}": (*jaxlcp.gallery.example1(m), paper.CHOSEN[1])}
    if not quick:
        problems["Obstacle, m = 30"] = (*jaxlcp.gallery.obstacle(30), jaxlcp.RATMMS(1.7, 0.5))
    return {title: contenders(*case, quick) for title, case in progress(problems.items(), "curves")}


def draw(problems: dict[str, Histories]) -> Figure:
    figure, panels = plt.subplots(
        1, len(problems), figsize=(11, 4.2), squeeze=False, layout="constrained"
    )
    for axes, (title, runs) in zip(panels.flat, problems.items(), strict=True):
        for name, history in runs.items():
            axes.semilogy(history, label=f"{name}: {len(history) - 1}")
        axes.axhline(paper.ATOL, color="grey", linestyle=":")
        axes.set(xlabel="sweep", ylabel="‖min(z, Az + q)‖₂", title=title)
        axes.legend(title="sweeps to 10⁻⁵", fontsize=9, loc="upper right")
    return figure


def main() -> None:
    args = parser(__doc__, "curves").parse_args()
    report = Report(args)
    problems = histories(args.quick)
    for title, runs in problems.items():
        rows = [{"method": name, "residuals": history} for name, history in runs.items()]
        report.add(title, rows, show=False)
    picture = args.output.with_suffix(".png")
    draw(problems).savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
