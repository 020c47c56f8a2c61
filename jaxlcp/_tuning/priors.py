"""What the tuner knows of each method beforehand. A method that is not listed gets the defaults."""

from typing import Any

import jax
import numpy as np

from .._methods import PSOR, RATMMS, Form, Method, Modulus, Multigrid, Schedule, form_of, parameters

SCHEDULES: dict[str, Form] = {"omega": "sweep", "momentum": "sweep"}
"""What is tuned of projected SOR, to converge on any n."""

UNDER_A_BUDGET: dict[str, Form] = {**SCHEDULES, "extrapolation": "sweep"}

_SMOOTHER = "smoother."


def default_fields(method: Method, ragged: bool = False) -> dict[str, Form]:
    """The fields that `tune` takes if it is given none. A `ragged` family has no rows in common."""
    match method:
        case RATMMS() if ragged:
            return {"theta": "sweep", "omega3": "sweep"}
        case RATMMS():
            return {"theta": "scalar", "omega3": "row"}
        case Modulus():
            names = [n for n in parameters.declared(method) if n in ("alpha", "omega", "omega2")]
        case PSOR():
            names = ["omega"]
        case Multigrid():
            names = [n for n in parameters.declared(method) if not n.startswith(_SMOOTHER)]
            names += [_SMOOTHER + name for name in default_fields(method.smoother)]
        case _:
            names = list(parameters.given(method))
    return dict.fromkeys(names, "scalar")


def implied(method: Method, name: str) -> Any:
    """The value that a parameter of None stands for."""
    if isinstance(method, Multigrid):
        return implied(method.smoother, name.removeprefix(_SMOOTHER))
    if not isinstance(method, Modulus):
        return 0.0
    alpha = vars(method)["alpha"]
    return alpha if name == "beta" else jax.tree.map(lambda alpha: 0.5 / alpha, alpha)


def damped(method: Method, damping: float) -> dict[str, float]:
    """Cautious values, for a start that diverges. The damping runs from 0.5 to 8."""
    heavy = max(damping, 1)
    match method:
        case Modulus():
            diagonals = {"omega": heavy, "omega2": heavy, "omega3": damping}
            return diagonals | {"theta": 1.0, "alpha": 1 / heavy, "beta": 1 / heavy}
        case PSOR():
            return {"omega": 1 / heavy, "momentum": 0.0, "extrapolation": 0.0}
        case Multigrid():
            nested = {_SMOOTHER + n: x for n, x in damped(method.smoother, damping).items()}
            return nested | {"before": 0.6, "after": 0.6, "correction": 1.0, "stride": 1.0}
    scalars = {n: x for n, x in parameters.given(method).items() if form_of(x) == "scalar"}
    return {name: value / (1 + damping) for name, value in scalars.items()}


def sensitivity(method: Method) -> float:
    """The change in a parameter that is large. The closer ω is to 2, the less spoils it."""
    if not isinstance(method, PSOR):
        return 1.0
    omega = method.omega.tail if isinstance(method.omega, Schedule) else method.omega
    return float(np.clip(2 - np.mean(np.asarray(omega)), 0.02, 1.0))
