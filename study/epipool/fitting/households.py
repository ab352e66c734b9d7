"""A study's households: who lives together, who is not listed, and how much they meet."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from epipool.records import NO_HOUSEHOLD, Contacts, People, Study


class Household(NamedTuple):
    """Rows of the people. Those who are not listed are numbered after all who are."""

    listed: list[int]
    unlisted: list[int]

    @property
    def members(self) -> list[int]:
        return self.listed + self.unlisted


def households_of(people: People) -> list[Household]:
    """Those of two or more."""
    if people.household is None:
        return []
    by_name: dict[int, list[int]] = {}
    for person in np.flatnonzero(people.household != NO_HOUSEHOLD).tolist():
        by_name.setdefault(people.household[person], []).append(person)
    found, count = [], len(people.ids)
    for listed in by_name.values():
        size = 0 if people.household_size is None else int(people.household_size[listed].max())
        unlisted = range(count, count + max(size - len(listed), 0))
        count += len(unlisted)
        if len(listed) + len(unlisted) > 1:
            found.append(Household(listed, list(unlisted)))
    return found


def _home_of(households: list[Household], people: int) -> np.ndarray:
    home = np.full(people + sum(len(each.unlisted) for each in households), NO_HOUSEHOLD)
    for number, household in enumerate(households):
        home[household.members] = number
    return home


def usual_weights(households: list[Household], contacts: Contacts, people: int) -> list[float]:
    """Of a day's contact in each: the median that it logged, or else that all logged, or else 1."""
    home = _home_of(households, people)
    rows = np.flatnonzero(
        (home[contacts.a] == home[contacts.b]) & (home[contacts.a] != NO_HOUSEHOLD)
    )
    pairs = np.sort([contacts.a[rows], contacts.b[rows]], axis=0)
    days, merged = np.unique(
        np.vstack([pairs, np.floor(contacts.time[rows])]), axis=1, return_inverse=True
    )
    weights, homes = (
        np.bincount(merged.ravel(), contacts.weight[rows], days.shape[1]),
        home[days[0].astype(int)],
    )
    order = np.argsort(homes, kind="stable")
    by_home = np.split(weights[order], np.searchsorted(homes[order], np.arange(1, len(households))))
    overall = np.median(weights) if len(weights) else 1.0
    return [float(np.median(own) if len(own) else overall) for own in by_home[: len(households)]]


def home_weight(study: Study) -> float | None:
    """Of a day's contact in the median household, if the study has any."""
    if study.contacts is None or not (households := households_of(study.people)):
        return None
    return float(np.median(usual_weights(households, study.contacts, len(study.people.ids))))


def living_together(
    households: list[Household], contacts: Contacts, people: int, days: range
) -> Contacts:
    """The contacts, and one for each two housemates on each of `days` on which they have none."""
    if not households:
        return contacts
    usual, size = usual_weights(households, contacts, people), len(_home_of(households, people))
    pairs = [
        (*pair, weight)
        for each, weight in zip(households, usual, strict=True)
        for pair in combinations(each.members, 2)
    ]
    a, b, weight = (np.repeat(column, len(days)) for column in zip(*pairs, strict=True))
    day = np.tile(np.array(days), len(pairs))

    def meeting(low: np.ndarray, high: np.ndarray, on: np.ndarray) -> np.ndarray:
        return np.asarray((low * size + high) * len(days) + on - days.start)

    low, high = np.sort([contacts.a, contacts.b], axis=0)
    missing = ~np.isin(meeting(a, b, day), meeting(low, high, np.floor(contacts.time).astype(int)))
    added = Contacts(day + 0.5, a, b, weight, np.ones(len(a), dtype=bool))
    columns = zip(vars(contacts).values(), vars(added).values(), strict=True)
    return Contacts(*(np.concatenate([logged, more[missing]]) for logged, more in columns))
