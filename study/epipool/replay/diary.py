"""A study as its people's phones would meet it: what happens to whom, on each day."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epipool.errors import InputError
from epipool.fitting.network_logs import StudyGrid
from epipool.records import UNKNOWN, Contacts, Study
from epipool_server.clock import DAY_SECONDS

_WAKING_HOURS = (7, 22)


class Meeting(NamedTuple):
    second: int  # of the day
    a: int
    b: int
    weight: float
    known: bool


class Swab(NamedTuple):
    person: int
    kind: str
    positive: bool


@dataclass
class DiaryDay:
    meetings: list[Meeting] = field(default_factory=list)  # in order of time
    swabs: list[Swab] = field(default_factory=list)
    onsets: list[int] = field(default_factory=list)


class Party(NamedTuple):
    """A group: its members with phones, and the daily weight of each housemate without one."""

    members: list[int]
    home: bool
    unlisted: list[float]


@dataclass(frozen=True)
class Diary:
    """Days count from `start`, which is a day of the study's own."""

    start: int
    days: list[DiaryDay]
    followed: list[range]  # for each person, the days on which they carry a phone
    unused: tuple[str, ...]  # what no phone can be told, a sentence each
    groups: list[Party]


def _check(study: Study) -> None:
    if study.contacts is None:
        raise InputError(
            "replay needs a study with a contacts table, as phones learn from whom they meet; "
            "`epipool fit` takes a list of cases"
        )
    if cases := int(study.people.index_case.sum()):
        raise InputError(
            f"the study was enrolled through {cases:,} index cases, and a phone cannot allow for "
            "why its owner was chosen; `epipool fit` does"
        )


def _seconds_of_meetings(contacts: Contacts, rng: np.random.Generator) -> Iterator[int]:
    """Where only the date is known, each pair has a time of day of its own, and keeps to it."""
    first, last = (hour * 3600 for hour in _WAKING_HOURS)
    usual: dict[frozenset[int], int] = defaultdict(lambda: int(rng.integers(first, last)))
    for time, a, b in zip(contacts.time, contacts.a, contacts.b, strict=True):
        yield usual[frozenset((a, b))] if time % 1 == 0.5 else int(time % 1 * DAY_SECONDS)


def _onset_days(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of each window. An open one is taken at its one bound."""
    start, end = study.people.onset.T
    first, last = np.floor(start), np.fmax(np.ceil(end) - 1, np.floor(start))
    return np.fmin(first, last), last


def _groups(grid: StudyGrid) -> list[Party]:
    network, groups = grid.network(), []
    for members, contact, home in network.cliques:
        listed = members < network.phones
        weights = network.logs.weights[contact[~listed].max(axis=(1, 2), initial=0)]
        groups.append(Party(members[listed].tolist(), home, weights.tolist()))
    return groups


def diary_of(study: Study, rng: np.random.Generator) -> Diary:
    _check(study)
    people, tests, grid = study.people, study.tests, StudyGrid(study, 1.0)
    start, end, count = grid.start, grid.first + grid.steps, len(people.ids)
    # Phones take the rest of a household's life together as given.
    on_air = (grid.contacts.b < count) & (grid.contacts.time >= start)
    contacts = Contacts(*(column[on_air] for column in vars(grid.contacts).values()))
    bounds = np.where(np.isnan(people.followed), [start, end], people.followed) - start
    followed = [range(int(first), int(np.ceil(last))) for first, last in bounds]
    days = [DiaryDay() for _ in range(end - start)]
    missed = dict.fromkeys(["meetings", "tests", "onsets"], 0)

    def day_for(what: str, time: float, *who: int) -> DiaryDay:
        day: int = math.floor(time) - start
        if all(day in followed[person] for person in who):
            return days[day]
        missed[what] += 1
        return DiaryDay()

    columns = (contacts.a, contacts.b, contacts.weight, contacts.known)
    rows = zip(_seconds_of_meetings(contacts, rng), *(c.tolist() for c in columns), strict=True)
    for time, meeting in zip(contacts.time, map(Meeting._make, rows), strict=True):
        day_for("meetings", time, meeting.a, meeting.b).meetings.append(meeting)
    for day in days:
        day.meetings.sort()
    swabs = map(Swab, tests.person.tolist(), tests.kind, tests.positive.tolist())
    for time, swab in zip(tests.time, swabs, strict=True):
        day_for("tests", time, swab.person).swabs.append(swab)
    first, last = _onset_days(study)
    for person in np.flatnonzero(np.isfinite(first)).tolist():
        day_for("onsets", (first[person] + last[person]) / 2, person).onsets.append(person)

    is_open = np.isnan(people.onset).sum(axis=1) == 1
    counts = {
        "onset windows were taken as their middle day, or as their one bound": np.sum(
            (last > first) | is_open
        ),
        "exposure windows were not used, as a phone takes none": np.sum(
            np.isfinite(people.exposure).any(axis=1)
        ),
        "values of `infected` were not used, as a phone takes none": np.sum(
            people.infected != UNKNOWN
        ),
        **{f"{what} outside follow-up were not used": count for what, count in missed.items()},
    }
    unused = tuple(f"In the replay, {count:,} {what}." for what, count in counts.items() if count)
    return Diary(start, days, followed, unused, _groups(grid))
