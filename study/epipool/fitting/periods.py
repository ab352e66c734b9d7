"""`fit --every`: a study cut into periods, which a random walk ties together (docs/method.md)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from epipool.errors import InputError
from epipool.fitting.populations import Phones
from epipool.fitting.rounds import FinalRound
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.changes import over_time, summary_of
from epipool_server.refit.effort import FULL
from epipool_server.refit.mode import find_mode
from epipool_server.refit.periods import Evidence, rounded
from epipool_server.refit.walk import smooth
from epipool_server.reports.exports.epidemic import Calendar

MOST_PERIODS = 60
# Judgements. A period is expanded again if its mode is further off than this, in its own standard
# errors. For a list that is cheap, and for a network it is two more rounds of the whole study.
_NEAR, _PASSES = {"list": 0.5, "network": 2.0}, {"list": 8, "network": 3}


def _days_of_cases(study: Study) -> Floats:
    """The earliest event that is dated. Going by onset would put short delays in early periods."""
    people, days = study.people, np.full(len(study.people.ids), np.nan)
    for window in (people.infector_onset, people.exposure, people.onset):
        if window is not None:
            middle = (np.fmin(*window.T) + np.fmax(*window.T)) / 2
            days = np.where(np.isnan(days), middle, days)
    if np.isnan(days).any():
        raise InputError("--every needs a date of exposure or of onset for every case")
    return np.asarray(np.floor(days))


def edges_of(study: Study, every: int) -> list[int]:
    """The first day of each period, and the day after the last."""
    days = _days_of_cases(study) if study.contacts is None else np.floor(study.contacts.time)
    first, stop = (int(days.min()), int(days.max()) + 1) if len(days) else (0, 0)
    if not every < stop - first <= every * MOST_PERIODS:
        raise InputError(
            f"the study's dates span {stop - first} days, so --every {every} does not make 2 to "
            f"{MOST_PERIODS} periods"
        )
    return [*range(first, stop, every), stop]


def fit_periods(
    study: Study,
    edges: list[int],
    whole: FinalRound,
    phones_of: Callable[[Study, int], Phones],
    refitter: Refitter,
) -> tuple[dict[str, Any], list[Finding]]:
    """The `periods` and `changes`, and their findings. `whole` is the fit as one period.

    `phones_of` takes a part of the study, and by how many days it ends sooner.
    """
    prepared, publication = refitter.prepare(whole.posterior.model), whole.publication
    curves, layout = prepared.curves, publication.layout
    kind = "list" if study.contacts is None else "network"
    points = [whole.posterior.standard.mean(axis=0)]

    def total(part: Study, sooner: int, point: int) -> Likelihood:
        at = replace(publication, expansion=curves.values(points[point]))
        found = Likelihood.zero().placed(layout.schema)
        if len(part.people.ids) and (kind == "list" or len(part.contacts.time)):  # type: ignore[union-attr]
            phones = phones_of(part, sooner)
            phones.warm_up(at)
            found = sum((own for _, own in phones.likelihoods(at, checked=False)), found)
        return rounded(found.placed(layout.schema))

    @cache
    def so_far(day: int, point: int) -> Likelihood:
        return total(study if day == edges[-1] else study.until(day), edges[-1] - day, point)

    @cache
    def evidence(start: int, stop: int, point: int) -> Evidence:
        if kind == "list":
            days = _days_of_cases(study)
            own = total(study.only((start <= days) & (days < stop)), 0, point)
        else:
            own = so_far(stop, point) - so_far(start, point)
        return Evidence(start, own, layout.coordinates(curves.values(points[point])))

    def nearest(period: Evidence, mode: Floats) -> int:
        """A point of expansion near enough, which is shared where it can be."""
        at = layout.coordinates(curves.values(mode))
        for number in reversed(range(len(points))):
            offset = layout.coordinates(curves.values(points[number])) - at
            if abs(offset @ period.likelihood.precision @ offset) <= _NEAR[kind] ** 2:
                return number
        points.append(mode)
        return len(points) - 1

    spans, chosen = list(pairwise(edges)), [0] * (len(edges) - 1)
    for _ in range(_PASSES[kind]):
        periods = [evidence(*span, point) for span, point in zip(spans, chosen, strict=True)]
        surfaces = smooth(prepared, periods, points[chosen[-1]]).surfaces
        modes = [
            find_mode(curves, s, points[at]).point for s, at in zip(surfaces, chosen, strict=True)
        ]
        before = chosen
        chosen = [*map(nearest, periods[::-1], modes[::-1])][::-1]
        if chosen == before:
            break
    informed = curves.informed_by(sum((each.likelihood for each in periods), Likelihood.zero()))
    summaries = [
        summary_of(prepared, surface, informed, mode, FULL)
        for surface, mode in zip(surfaces, modes, strict=True)
    ]
    calendar = Calendar(0, study.origin)
    return over_time(
        edges[:-1],
        edges[-1] - 1,
        summaries,
        kind == "network",
        calendar.label if study.origin else int,
        recent_days=math.inf,
    )
