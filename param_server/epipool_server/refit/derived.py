"""The quantities that people quote, worked out for each draw. docs/model.md defines them."""

from collections.abc import Mapping

import numpy as np

from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.families.compiled import evaluate
from epipool_models.families.model import Model
from epipool_server.refit.posterior import infected_by

_SLICES = 400
_TAIL_SLICES = 100
_TAIL_REACH = 200  # spans; beyond them the mass that was cut off is taken as nil


def _incubation(model: Model, parameters: Mapping[str, Floats]) -> tuple[dict[str, Floats], Floats]:
    family = model.family("incubation")
    count = len(parameters["asymptomatic_share"])
    own = np.array([parameters[f"incubation.{name}"] for name in family.parameters])
    span = (model.layout.incubation_steps - 1) * model.layout.step
    # Slices narrow towards zero, where a short incubation period has all its mass.
    inside = span * np.linspace(0, 1, _SLICES + 1) ** 2
    edges = np.concatenate([inside, span * np.geomspace(1, _TAIL_REACH, _TAIL_SLICES + 1)[1:]])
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


def _shedding(
    model: Model, parts: Mapping[str, Floats], incubation: Mapping[str, Floats], beyond: Floats
) -> dict[str, Floats]:
    """Transmission on a day is lost to the few who were not yet exposed. The span loses none."""
    layout = model.layout
    shedding, lags = -np.expm1(-parts["shedding_hazard"]), layout.shedding.lags * layout.step
    since_exposure = np.add.outer(np.arange(layout.incubation_steps) * layout.step, lags)
    within, too_early = parts["incubation"] * np.c_[1 - beyond], since_exposure <= 0
    by_lag = shedding * np.maximum(1 - within @ too_early, 0)
    total = by_lag.sum(axis=1) + 1e-300
    mean = incubation["incubation.mean"]
    timed = shedding * (np.c_[mean] + lags - within @ (too_early * since_exposure))
    # A serial interval is the infector's lag since onset, and then the infectee's incubation.
    lag, squared_lag = (by_lag @ lags**power / total for power in (1, 2))
    variance = squared_lag - lag**2 + incubation["incubation.sd"] ** 2
    return {
        "shedding.total": shedding.sum(axis=1) * layout.step,
        "shedding.presymptomatic_share": by_lag @ (lags < 0) / total,
        "generation_time.mean": timed.sum(axis=1) / total,
        "serial_interval.mean": lag + mean,
        "serial_interval.sd": np.sqrt(np.maximum(variance, 0)),
    }


def _secondary_attack_rate(model: Model, parts: Mapping[str, Floats], weight: float) -> Floats:
    """The chance that a symptomatic case, whom a housemate meets every day, infects them."""
    layout = model.layout
    after_exposure = np.add.outer(layout.shedding.lags, np.arange(layout.incubation_steps)) > 0
    doses = parts["shedding_hazard"] @ after_exposure * layout.step
    doses *= weight ** parts["weight_exponent"]
    top = parts["top_fifth_share"]
    escape = sum(
        people * np.exp(-doses * share / people)
        for people, share in ((TOP_FIFTH, top), (1 - TOP_FIFTH, 1 - top))
    )
    return np.asarray(1 - np.sum(parts["incubation"] * escape, axis=1))


def quantities(
    model: Model, parameters: Mapping[str, Floats], values: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Each summary key's draws, and the share of incubation periods that the span cuts off."""
    parts = model.layout.split(values)
    found, beyond_span = _incubation(model, parameters)
    found |= _shedding(model, parts, found, beyond_span)
    if model.home_weight:
        found["secondary_attack_rate"] = _secondary_attack_rate(model, parts, model.home_weight)
    for name, block in model.layout.blocks.items():
        if block.quantity.summarised:
            found[block.quantity.name] = parameters[block.quantity.name]
        elif block.quantity.family == "sensitivity" and block.span:
            found[f"{name}.peak"] = parts[name].max(axis=1)
            positive = parts[name] * infected_by(parts["incubation"], block.span)
            found[f"{name}.days_positive"] = positive.sum(axis=1) * model.layout.step
    return found, beyond_span
