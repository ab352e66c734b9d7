"""Default priors and families for a study that the usual ones do not allow for.

Those suit a respiratory virus with delays of days. docs/model.md gives the reasons.
"""

import math

import numpy as np

from epipool.exact.sandwich import repeated_kinds
from epipool.fitting.grid import serial_intervals, typical_delay
from epipool.records import UNKNOWN, YES, Study
from epipool_models.curves import Floats
from epipool_models.families.builtin import BUILTIN
from epipool_models.families.model import Model
from epipool_models.kinds import is_antibody

Intervals = dict[str, tuple[float, float]]

_OF_HOURS: Intervals = {"incubation.mean": (1 / 24, 20), "incubation.cv": (0.1, 1)}
_OF_WEEKS: Intervals = {"incubation.mean": (1.2, 3650)}
# What the centres of the usual priors give: the SD of serial intervals, and that over their mean.
_USUAL_SPREAD, _USUAL_CV = 3.5, 0.6
_WIDTHS = ("shedding.duration", "shedding.rise", "shedding.fall")
# Judgements, checked by `python -m validation pairs`.
_UNUSUAL, _LEAST_SCALE = 0.6, 0.2  # of those
_SHARPEST = (0.3, 0.8)  # days. A daily grid cannot show less, and the posterior gets many modes.
_FEWEST_RECORDS = 10
_UNRECORDED, _NONE = ("asymptomatic_share", "false_onset_rate", "false_onset_spread"), 1e-6
_MANY_NEGATIVE, _SLOW_RISE = 0.05, (0.6, 5.0)


def _of_pairs(intervals: Floats, counts: Floats) -> Intervals:
    """Shedding and incubation can each spread no more than the serial interval does."""
    mean = np.average(intervals, weights=counts)
    spread = math.sqrt(np.average((intervals - mean) ** 2, weights=counts))
    scales = dict.fromkeys(_WIDTHS, spread / _USUAL_SPREAD)
    scales["incubation.cv"] = spread / max(mean, 1e-9) / _USUAL_CV
    usual, found = Model().parameters, Intervals()
    for name, scale in scales.items():
        if scale < _UNUSUAL:
            ends = max(scale, _LEAST_SCALE) * np.array([usual[name].lower, usual[name].upper])
            if name in _WIDTHS:
                ends = np.maximum(ends, _SHARPEST)
            found[name] = (float(f"{ends[0]:.2g}"), float(f"{ends[1]:.2g}"))
    if np.average(intervals < 0, weights=counts) > _MANY_NEGATIVE:
        found["shedding.rise"] = _SLOW_RISE
    return found


def _unrecorded(study: Study) -> Intervals:
    """Many household studies list an onset for each infection, and for nothing else."""
    people = study.people
    ill, infected = ~np.isnan(people.onset).all(axis=1), people.infected == YES
    known = (people.infected != UNKNOWN) | people.index_case
    if not known.all() or (ill != (infected | people.index_case)).any():
        return {}
    enough = np.sum(infected & ~people.index_case) >= _FEWEST_RECORDS
    return dict.fromkeys(_UNRECORDED, (_NONE, _NONE)) if enough else {}


def suited_families(study: Study) -> dict[str, str]:
    """Swabbing the same people again shows the few who clear late, which would bend a plateau."""
    kinds = repeated_kinds(study) if study.contacts is None else ()
    return {f"sensitivity.{kind}": "skewed" for kind in kinds if not is_antibody(kind)}


def suited_priors(study: Study, model: Model) -> Intervals:
    """For those parameters of the built-in families that the model leaves at their defaults."""
    if study.contacts is not None:
        return {n: value for n, value in _unrecorded(study).items() if n not in model.priors}
    intervals, counts = serial_intervals(study)
    found = _of_pairs(intervals, counts) if counts.sum() >= _FEWEST_RECORDS else {}
    typical = typical_delay(study, widest=0.75) or (
        np.median(intervals) if len(intervals) else None
    )
    if typical is not None and 0 < typical < Model().parameters["incubation.mean"].lower:
        found = _OF_HOURS | found
    elif study.unit > 1:
        found |= _OF_WEEKS
    built_in = [c for c, role in model.roles.items() if model.family_name(c) in BUILTIN[role]]
    return {
        name: interval
        for name, interval in found.items()
        if name.partition(".")[0] in built_in and name not in model.priors
    }


def remarks_on_priors(study: Study, model: Model) -> list[str]:
    if not (suited := suited_priors(study, model)):
        return []
    if study.contacts is not None:
        return [
            "Every infection has an onset and nobody else has one, so silent infections and other "
            f"illness are taken to be unrecorded, and these are fixed at zero: {', '.join(suited)}."
        ]
    said = ", ".join(f"{name} {low:.3g} to {high:g}" for name, (low, high) in suited.items())
    return [f"The usual priors do not allow for these delays, so the defaults are {said}."]
