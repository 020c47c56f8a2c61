"""A plan in words."""

import textwrap

import jax

from ..._constraints import Friction
from ..._linear import (
    BandLayout,
    ContactLayout,
    DenseLayout,
    FactorisedLayout,
    KrylovLayout,
    MultilevelLayout,
    ProductLayout,
    SplitLayout,
    TwoWayLayout,
)
from ..._methods import NAMES
from ..solution import Status
from .case import Case
from .plan import Plan, Stage
from .planner import Planned, weakness
from .platforms import CPU
from .rows import Row

_WIDTH = 88  # It fits a terminal and a notebook's cell.
_MARGIN = 10  # For the labels.

_HELD_AS = {
    ProductLayout: "products with A",
    DenseLayout: "a dense matrix",
    FactorisedLayout: "sparse solvers",
    BandLayout: "band solves",
    KrylovLayout: "Krylov solves",
    SplitLayout: "sweeps",
    TwoWayLayout: "sweeps both ways",
    ContactLayout: "sweeps by contacts",
    MultilevelLayout: "coarse levels",
}


def description(case: Case, found: Planned) -> str:
    paragraphs = [_paragraph("Problem", _problem(case)), _paragraph("Call", _call(case))]
    if found.shortcut is not None:
        paragraphs.append(_paragraph("Shortcut", _row(found.shortcut)))
    named = f"{type(case.method).__name__} was named. " if found.plan.named else ""
    paragraphs.append(_paragraph("Row", named + _row(found.row)))
    paragraphs.append(_stages(case, found.plan))
    notes = {
        "Platform": _platform(found.plan),
        "Warning": weakness(case, found),
        "Device": _idle_device(case, found.plan),
    }
    paragraphs += [_paragraph(label, text) for label, text in notes.items() if text]
    return "\n".join(paragraphs)


def _paragraph(label: str, text: str) -> str:
    text = text.replace("`", "")
    first, rest = label.ljust(_MARGIN), " " * _MARGIN
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest)


def _problem(case: Case) -> str:
    A = case.matrix.A
    data = case.data
    kind = f"sparse with {A._entries:,} entries" if case.matrix.sparse else "dense"
    batch = "" if data.members is None else f", for {data.members:,} problems"
    text = f"n = {case.n:,}, {kind if A._has_entries else 'no entries'}, in {data.q.dtype}{batch}."
    if not isinstance(data.constraints, Friction):
        return text
    number, dimension = data.constraints.contacts
    return f"{text} Contacts with friction: {number:,}, in {dimension} dimensions."


def _call(case: Case) -> str:
    call = case.call
    if call.once:
        return "Eager, for one problem in host memory. It aims at the soonest answer."
    if not call.traced:
        return (
            "Eager, with a prepared matrix, a batch or data on a device. It aims at the fastest "
            "repeated solve."
        )
    kind = "It may call back to the host." if call.may_call_back else "It aims at a pure program."
    hint = " The prepared values stand in for A's." if case.matrix.hinted else ""
    return f"Traced, as under jit or vmap. {kind}{hint}"


def _row(row: Row) -> str:
    return f'"{row.name}", since {row.test.words}. {row.reason}'


def _stages(case: Case, plan: Plan) -> str:
    stages = (*plan.compiled, *plan.part(host=True))
    width = max((len(NAMES[stage.method._code]) for stage in stages), default=0)
    lines = [_paragraph("Stages", "Each runs only if those before it have not converged.")]
    for number, stage in enumerate(stages, 1):
        name = NAMES[stage.method._code].ljust(width)
        lines.append(_paragraph(f"{number:>3}.", f"{name}  {_stage(case, plan, stage)}"))
    if plan.hand_over:
        text = "On the host, through a callback: the stages of an eager call on the values it gets."
        lines.append(_paragraph(f"{len(stages) + 1:>3}.", text))
    return "\n".join(lines)


def _stage(case: Case, plan: Plan, stage: Stage) -> str:
    limit = min(int(stage.limit), int(plan.budget))
    parts = [_place(case, stage), _HELD_AS[type(stage.layout)], f"up to {limit:,} iterations"]
    if Status.CONVERGED in stage.after:
        parts.append("also to polish a converged answer")
    return ", ".join(parts)


def _place(case: Case, stage: Stage) -> str:
    A = case.matrix.A
    if not stage.host:
        return "compiled, with products on the host" if A._is_on_host else "compiled"
    if case.call.traced:
        return "on the host through a callback"
    is_hybrid = not (A._has_entries or A._is_on_host) and stage.layout.suits(A)
    return "on the host with compiled steps" if is_hybrid else "on the host"


def _platform(plan: Plan) -> str | None:
    if plan.platform == CPU:
        return None
    return f"The stages are compiled for a {plan.platform.name}. {plan.platform.reason}"


def _idle_device(case: Case, plan: Plan) -> str | None:
    """For a caller with an accelerator, if some of the plan would leave that idle."""
    device = jax.default_backend().upper()
    if device == "CPU":
        return None
    if case.matrix.A._is_on_host:
        return f"A's product is NumPy code, which the {device} cannot run. Use matrix_free."
    if not plan.host_statuses:
        return None
    if plan.compiled:
        return f"The compiled stages use the {device}. Any that follow them stay on the host."
    if case.call.once:
        remedy = (
            "A prepared matrix, or a q on the device, moves all stages there but sparse "
            "factorisations."
        )
    elif plan.named:
        remedy = "This method's factorisations run there."
    else:
        remedy = "Sparse factorisations run there. Under jit with no callback, all is compiled."
    return f"This call stays on the host, and does not use the {device}. {remedy}"
