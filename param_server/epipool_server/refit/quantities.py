"""The quantities that people quote, worked out for each draw. docs/model.md defines them."""

from collections.abc import Mapping

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.compiled import evaluate
from epipool_models.families.model import Model

_SLICES = 400
_TAIL_SLICES = 100
_TAIL_REACH = 3  # spans; beyond them the mass that was cut off is taken as nil

_AS_THEY_ARE = (
    "asymptomatic_share",
    "background_rate",
    "shedding.asymptomatic_ratio",
    "shedding.top_fifth_share",
)


def _incubation(model: Model, parameters: Mapping[str, Floats]) -> tuple[dict[str, Floats], Floats]:
    family = model.family("incubation")
    count = len(parameters["asymptomatic_share"])
    own = np.array([parameters[f"incubation.{name}"] for name in family.parameters])
    span = (model.layout.incubation_steps - 1) * model.layout.step
    # Slices narrow towards zero, where a short incubation period has all its mass.
    inside = span * np.linspace(0, 1, _SLICES + 1) ** 2
    edges = np.concatenate([inside, span * np.linspace(1, _TAIL_REACH, _TAIL_SLICES + 1)[1:]])
    days = (edges[1:] + edges[:-1]) / 2
    mass = evaluate(family, days, own.reshape(-1, count).T) * np.diff(edges) + 1e-300
    # The span is the grid's limit, not the disease's, so it must not cut an interval short.
    mass /= mass.sum(axis=1, keepdims=True)
    beyond = mass[:, _SLICES:].sum(axis=1)
    mean = mass @ days
    median, p95 = np.array([np.interp([0.5, 0.95], cdf, edges[1:]) for cdf in mass.cumsum(1)]).T
    sd = np.sqrt(np.maximum(mass @ days**2 - mean**2, 0))
    named = {"mean": mean, "median": median, "sd": sd, "p95": p95}
    return {f"incubation.{name}": draws for name, draws in named.items()}, beyond


def _shedding(model: Model, parts: Mapping[str, Floats]) -> dict[str, Floats]:
    layout = model.layout
    shedding, lags = -np.expm1(-parts["shedding_hazard"]), layout.shedding.lags
    since_exposure = np.add.outer(np.arange(layout.incubation_steps), lags)
    infectious = since_exposure > 0

    def transmission(weight: Floats) -> Floats:
        return np.asarray(np.sum(parts["incubation"] @ (infectious * weight) * shedding, axis=1))

    total = transmission(np.ones(1)) + 1e-300
    return {
        "shedding.total": shedding.sum(axis=1) * layout.step,
        "shedding.presymptomatic_share": transmission((lags < 0).astype(float)) / total,
        "generation_time.mean": transmission(since_exposure) / total * layout.step,
    }


def quantities(
    model: Model, parameters: Mapping[str, Floats], values: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Each summary key's draws, and the share of incubation periods that the span cuts off."""
    parts = model.layout.split(values)
    found, beyond_span = _incubation(model, parameters)
    found |= _shedding(model, parts)
    found |= {name: parameters[name] for name in _AS_THEY_ARE}
    for kind in model.layout.test_kinds:
        found[f"sensitivity.{kind}.peak"] = parts[f"sensitivity.{kind}"].max(axis=1)
        found[f"specificity.{kind}"] = parameters[f"specificity.{kind}"]
    return found, beyond_span
