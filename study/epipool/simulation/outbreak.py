"""A whole outbreak with no intervention, and the study that would record it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import UNKNOWN, Contacts, People, Study, Tests
from epipool.simulation.disease import Disease
from epipool.simulation.epidemic import Epidemic
from epipool.simulation.town import Meetings, Town
from epipool.simulation.truth import true_summary

FIRST_DATE = date(2021, 3, 1)  # a Monday
MAX_CONTACTS = 25_000_000  # the most that a study may hold


@dataclass(frozen=True)
class Outbreak:
    """The arrays have one entry for each of `study.people`, in days since `study.origin`."""

    study: Study
    truth: dict[str, float]
    exposure_day: NDArray[np.float64]  # NaN if never exposed
    onset_day: NDArray[np.float64]  # the true one: notional if asymptomatic, perhaps after the end
    asymptomatic: NDArray[np.bool_]  # False if never exposed


def simulate_outbreak(disease: Disease, town: Town, rng: np.random.Generator) -> Outbreak:
    """Run the disease through the town. Returns what its phones would log, and the truth."""
    _check(disease, town)
    epidemic = Epidemic(disease, town, rng)
    has_app = epidemic.has_app
    if not has_app.any():
        raise InputError("nobody has the app, so there is no study; raise the uptake or the people")
    first_report = np.full(town.people, np.nan)
    meetings, fell_ill = [], []
    for day in range(town.days):
        today = epidemic.step()
        fell_ill.append(today.fell_ill)
        first_report[today.reported_onset & np.isnan(first_report)] = day
        meetings.append(today.meetings.where(has_app[today.meetings.a] & has_app[today.meetings.b]))

    row = np.cumsum(has_app, dtype=np.int64) - 1
    met = Meetings.joined(meetings)
    time = np.repeat(np.arange(town.days) + 0.5, [len(part.a) for part in meetings])
    contacts = Contacts(time, row[met.a], row[met.b], met.weight, met.known)
    names = town.contact_table.ids if town.contact_table else range(town.people)
    count = int(has_app.sum())
    people = People(
        ids=tuple(str(names[person]) for person in np.flatnonzero(has_app).tolist()),
        exposure=np.full((count, 2), np.nan),
        onset=first_report[has_app, None] + np.array([0.0, 1.0]),
        followed=np.tile([0.0, town.days], (count, 1)),
        infected=np.full(count, UNKNOWN, np.int8),
        index_case=np.zeros(count, np.bool_),
    )
    home_weight = 0.0
    if not town.contact_table:
        household = epidemic.household[has_app]
        sizes = np.bincount(epidemic.household)[household]
        people = replace(people, household=household, household_size=sizes)
        home_weight = town.household_weight * bool(sizes.max() > 1)
    return Outbreak(
        Study(people, _take_tests(epidemic, np.array(fell_ill), row), contacts, FIRST_DATE),
        true_summary(disease.on(town.days - 1), town.habits, home_weight),
        epidemic.exposure_day[has_app],
        epidemic.onset_day[has_app],
        (epidemic.asymptomatic & ~np.isnan(epidemic.exposure_day))[has_app],
    )


def _check(disease: Disease, town: Town) -> None:
    if (expected := town.contacts_a_day() * town.days) > MAX_CONTACTS:
        raise InputError(
            f"this town would have about {expected:,.0f} contacts, and a study holds at most "
            f"{MAX_CONTACTS:,}; use fewer people or days"
        )
    kinds = {assay.kind for assay in disease.tests}
    if isinstance(town.screening, Mapping) and (unknown := sorted(town.screening.keys() - kinds)):
        raise InputError(f"there is no test of kind {unknown[0]!r}; the kinds are {sorted(kinds)}")


def _take_tests(epidemic: Epidemic, fell_ill: NDArray[np.bool_], row: NDArray[np.int64]) -> Tests:
    town = epidemic.town
    person, time, positive = [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0, np.bool_)]
    kinds: list[str] = []
    stops = epidemic.random("stopping").random(town.people) < town.habits.stop_testing
    testing = epidemic.has_app.copy()
    for day in range(town.days):
        for assay in epidemic.disease.tests:
            kind, screening = assay.kind, town.screening_for(assay.kind)
            at_random, willing = epidemic.random(f"take {kind}", day).random((2, town.people))
            delays = epidemic.random(f"delay {kind}").integers(
                int(screening.longer) + 1, size=town.people
            )
            began = day - int(screening.delay) - delays
            ill = (began >= 0) & fell_ill[np.maximum(began, 0), np.arange(town.people)]
            taken = (ill & (willing < screening.after_onset)) | (at_random < screening.daily_rate)
            result, taken = epidemic.test(kind, day), taken & testing
            testing &= ~(taken & result & stops)
            entered = taken & epidemic.enters(kind, day, result)
            person.append(row[entered])
            time.append(np.full(len(person[-1]), day + 0.5))
            positive.append(result[entered])
            kinds += [kind] * len(person[-1])
    return Tests(
        np.concatenate(person), np.concatenate(time), tuple(kinds), np.concatenate(positive)
    )
