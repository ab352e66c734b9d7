"""The epidemic among people with the app, from the pool's tallies by date and by route.

The tallies are expectations at one set of curves. Each draw moves them as its own curves would,
to first order, and adds the chance in who was infected when (docs/method.md).
"""

from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.force_of_infection import generation_days, infectious_after
from epipool_models.quadratic.layout import MAX_STEPS, Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import ROUTES
from epipool_server.refit.posterior import describe

# Phones tally a week before they start, when nobody was watching.
_UNWATCHED_DAYS = 7
_WINDOW_DAYS = 7  # over which the reproduction number is taken
# A day is incomplete until this share of those exposed on it could have fallen ill.
_COMPLETE = 0.9


def _relative(draws: Floats) -> Floats:
    """Over their geometric mean."""
    logs = np.log(np.maximum(draws, 1e-300))
    return np.asarray(np.exp(logs - logs.mean(axis=0)))


def _curve(days: Floats, draws: Floats, incomplete: Any) -> dict[str, Any]:
    return {"day": days.tolist(), **describe(draws), "incomplete": incomplete.tolist()}


def _weekly(draws: Floats) -> Floats:
    return np.array([np.convolve(row, np.ones(_WINDOW_DAYS))[: len(row)] for row in draws])


def epidemic_of(
    pooled: Likelihood,
    layout: Layout,
    values: Floats,
    rng: np.random.Generator,
    noise_sd: float = 0.0,
) -> dict[str, Any]:
    """`values` are the posterior's draws. It is empty for a pool with no tallies by date."""
    daily = pooled.daily.trimmed()
    daily = daily.within(daily.days[-MAX_STEPS:])
    if len(daily.days) <= _UNWATCHED_DAYS:
        return {}
    followed, exposed, unsure = (
        np.maximum(daily.tally(n), 0) for n in ("followed", "exposed", "unsure")
    )
    followed, days, parts = np.maximum(followed, 1), np.array(daily.days), layout.split(values)
    generation, delays = (
        generation_days(layout, values),
        np.arange(layout.incubation_steps) * layout.step,
    )
    share = parts["asymptomatic_share"]
    logged = _relative(
        parts["shedding_hazard"].sum(axis=1, keepdims=True)
        * (1 - share + share * parts["asymptomatic_ratio"])
    )
    background = parts["background_rate"] / layout.step
    outside = background + parts["unseen_reproduction"] * infectious_after(
        exposed / followed, generation.mean(axis=0)
    )
    counts = np.maximum([pooled.tally(f"{route}_infections") for route in ROUTES], 0)
    unseen = counts[-1] / max(counts.sum(), 1e-9)

    # Those who may have been infected go with the silent share, or lately with the rates.
    ill_by_now = np.interp(days[-1] - days, delays, parts["incubation"].mean(axis=0).cumsum())
    rate = (1 - unseen) * logged + unseen * _relative(outside)
    odds = _relative(share / (1 - share)) ** ill_by_now * rate ** (1 - ill_by_now)
    noise = rng.normal(0, noise_sd, odds.shape) if noise_sd else 0.0
    expected = np.maximum(exposed + noise + np.minimum(unsure, exposed) * (odds - 1), 0)
    # A longer incubation period puts the same onsets' exposures earlier.
    earlier = parts["incubation"] @ delays
    earlier = np.c_[earlier - earlier.mean()] * ill_by_now
    expected = np.array(
        [np.interp(days + shift, days, row) for shift, row in zip(earlier, expected, strict=True)]
    )
    incidence = rng.poisson(np.minimum(expected, followed)).astype(float)

    infectious = [
        infectious_after(row / followed, own)
        for row, own in zip(incidence, generation, strict=True)
    ]
    sources = _weekly(followed * np.array(infectious))
    caused = np.maximum(_weekly(incidence - background * followed), 0)
    shown = days >= days[0] + _UNWATCHED_DAYS
    # It needs a week of infections behind it, and someone to have caused them.
    known = (days >= days[0] + _UNWATCHED_DAYS + _WINDOW_DAYS) & (
        np.quantile(sources, 0.01, axis=0) >= 1
    )

    by_route = rng.gamma(counts, size=(len(values), len(ROUTES))) * logged
    by_route[:, -1] = counts[-1] * _relative(outside @ followed)
    by_route /= by_route.sum(axis=1, keepdims=True) + 1e-300
    incomplete = ill_by_now < _COMPLETE
    return {
        "curves": {
            "incidence": _curve(days[shown], incidence[:, shown], incomplete[shown]),
            "reproduction_number": _curve(
                days[known], (caused / np.maximum(sources, 1))[:, known], incomplete[known]
            ),
        },
        "routes": dict(zip(ROUTES, map(describe, by_route.T), strict=True)),
    }
