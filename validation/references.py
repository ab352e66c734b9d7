"""Centralised PyMC fits of tested cases and of pairs, in whole days, sampled by NUTS.

They share only their priors and spans with epipool. Incubation is lognormal, and is not cut off.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from validation.centralised import Reference, incubation_summary, integrated_cdf

_LONGEST = 400  # days; the rest of the tail is given to this one
_DELAYS = np.arange(_LONGEST + 1)


def _parameter(model: Model, name: str) -> Any:
    prior = model.parameters[name]
    free = pm.Normal(f"free {name}", *prior.location_and_scale)
    return pm.Deterministic(name, prior.constrained(free, pt))


def _incubation(model: Model) -> Any:
    """The chance that two dates differ by each number of days."""
    mean, cv = (_parameter(model, f"incubation.{name}") for name in ("mean", "cv"))
    integral = pt.concatenate([[0.0], integrated_cdf("lognormal", _DELAYS[1:] * 1.0, mean, cv)])
    return pt.maximum(pt.diff(pt.concatenate([[0.0], pt.diff(integral), [1.0]])), 1e-15)


def _plateau(model: Model, curve: str, days: Floats) -> Any:
    start, duration, rise, fall = (
        _parameter(model, f"{curve}.{name}") for name in ("start", "duration", "rise", "fall")
    )
    if model.family_name(curve) == "skewed":
        since = pt.log1p(pt.exp(days - start))
        return pt.sigmoid((days - start) / rise) / (1 + (since / duration) ** (duration / fall))
    return pt.sigmoid((days - start) / rise) * pt.sigmoid((start + duration - days) / fall)


def sampled(build: Callable[[], None], draws: int, jitter: bool = True) -> Mapping[str, Floats]:
    import nutpie

    with pm.Model() as built:
        build()
    compiled = nutpie.compile_pymc_model(built, jitter_rvs=None if jitter else set())
    trace = nutpie.sample(
        compiled, draws=draws, chains=4, seed=0, target_accept=0.9, progress_bar=False
    )
    posterior = trace["posterior"]
    return {name: np.asarray(posterior[name]).ravel() for name in posterior.data_vars}


def _reference(draws: Mapping[str, Floats], *keys: str) -> Reference:
    found = incubation_summary("lognormal", draws["incubation.mean"], draws["incubation.cv"])
    found |= {key: draws[key] for key in keys}
    return Reference({key: (d.mean(), d.std()) for key, d in found.items()}, np.nan, {})


def tested_cases_fit(study: Study, model: Model, draws: int) -> Reference:
    """Cases with an onset window, tests of one kind, and no date of exposure."""
    ((kind, span),), tests = model.layout.tests, study.tests
    onsets = [(row, day) for row, ends in enumerate(study.people.onset) for day in np.arange(*ends)]
    person, onset = np.array(onsets, int).T
    course, test = np.nonzero(person[:, None] == tests.person)
    lag = np.floor(tests.time[test]).astype(int) - onset[course]
    longest = max(1 - lag.min(), 1)  # every test comes after an exposure this long before onset
    covered = (lag >= span.lags[0]) & (lag <= span.lags[-1])
    infected = covered[:, None] & (lag[:, None] + np.arange(longest + 1) > 0)

    def build() -> None:
        incubation, curve = _incubation(model), f"sensitivity.{kind}"
        sensitivity = _parameter(model, f"{curve}.level") * _plateau(model, curve, lag * 1.0)
        false = 1 - _parameter(model, f"specificity.{kind}")
        true, false = (
            pt.log(pt.where(tests.positive[test], chance, 1 - chance))
            for chance in (sensitivity, false)
        )
        by_test = infected * true[:, None] + ~infected * false[:, None]
        by_delay = pt.exp((np.arange(len(person))[:, None] == course) * 1.0 @ by_test)
        delays = pt.concatenate([incubation[:longest], [incubation[longest:].sum()]])
        by_person = (np.unique(person)[:, None] == person) * 1.0 @ (by_delay @ delays)
        pm.Potential("cases", pt.log(by_person).sum())

    return _reference(sampled(build, draws))


def pairs_fit(study: Study, model: Model, draws: int) -> Reference:
    people, lags = study.people, model.layout.shedding.lags
    assert people.infector_onset is not None
    assert people.infector_exposure is not None
    onset, infector_onset = people.onset[:, :1], people.infector_onset[:, :1]
    day = infector_onset + lags
    second = (onset - day).astype(int)
    possible = ~(day < people.exposure[:, :1]) & ~(day >= people.exposure[:, 1:]) & (second >= 0)
    earliest, after = np.hsplit(infector_onset - people.infector_exposure, 2)
    shortest = np.fmax(np.maximum(1 - lags, 0), after + 1).astype(int)
    longest = np.maximum(np.fmin(earliest, _LONGEST).astype(int), shortest - 1)

    def build() -> None:
        incubation, shape = _incubation(model), _plateau(model, "shedding", lags)
        shedding = -pt.expm1(-_parameter(model, "shedding.amount") * shape / shape.sum())
        below = pt.concatenate([[0.0], pt.cumsum(incubation)])
        first = below[longest + 1] - below[shortest]
        chance = (possible * first * incubation[np.maximum(second, 0)]) @ shedding
        generation = np.maximum(_DELAYS[:, None] + lags, 0)
        by_lag = incubation @ (generation > 0) * shedding
        total = by_lag.sum()
        pm.Potential("pairs", pt.log(chance / total).sum())
        pm.Deterministic("generation_time.mean", incubation @ generation @ shedding / total)
        pm.Deterministic("shedding.presymptomatic_share", by_lag @ (lags < 0) / total)
        pm.Deterministic("serial_interval.mean", by_lag @ lags / total + incubation @ _DELAYS)

    keys = ("generation_time.mean", "shedding.presymptomatic_share", "serial_interval.mean")
    return _reference(sampled(build, draws), *keys)
