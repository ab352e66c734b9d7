"""What a study says, once its files have been read.

Times are days since `Study.origin`. A window is a pair of instants `[start, end)`: the whole day
`d` is `[d, d + 1)`, an instant `t` is `[t, t]`, and an open bound is NaN.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import compress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from epipool_models.findings import Finding

UNKNOWN, NO, YES = -1, 0, 1
NO_HOUSEHOLD = -1

Rows = TypeVar("Rows", "People", "Tests", "Contacts")


def rows_of(table: Rows, kept: NDArray[np.bool_]) -> Rows:
    def cut(column: Any) -> Any:
        if isinstance(column, tuple):
            return tuple(compress(column, kept.tolist()))
        return None if column is None else column[kept]

    return replace(table, **{name: cut(column) for name, column in vars(table).items()})


@dataclass(frozen=True)
class People:
    ids: tuple[str, ...]
    exposure: NDArray[np.float64]  # (people, 2)
    onset: NDArray[np.float64]  # (people, 2); both NaN where no onset was reported
    followed: NDArray[np.float64]  # (people, 2)
    infected: NDArray[np.int8]  # UNKNOWN, NO or YES
    index_case: NDArray[np.bool_]
    household: NDArray[np.int64] | None = None  # a number that housemates share, or NO_HOUSEHOLD
    household_size: NDArray[np.int64] | None = None  # with those who are not listed
    count: NDArray[np.int64] | None = None  # of alike cases that each row stands for
    # In a table of transmission pairs each row is an infectee, and has these too.
    infector_exposure: NDArray[np.float64] | None = None
    infector_onset: NDArray[np.float64] | None = None
    covariates: NDArray[np.object_] | None = None  # (people, `Study.covariates`): numbers or text

    @property
    def counts(self) -> NDArray[np.int64]:
        return np.ones(len(self.ids), np.int64) if self.count is None else self.count


@dataclass(frozen=True)
class Tests:
    person: NDArray[np.int64]  # rows of People
    time: NDArray[np.float64]  # the middle of the day where only a date is given
    kind: tuple[str, ...]
    positive: NDArray[np.bool_]

    @classmethod
    def none(cls) -> "Tests":
        return cls(np.empty(0, np.int64), np.empty(0), (), np.empty(0, np.bool_))


@dataclass(frozen=True)
class Contacts:
    time: NDArray[np.float64]  # the middle of the day where only a date is given
    a: NDArray[np.int64]  # rows of People
    b: NDArray[np.int64]
    weight: NDArray[np.float64]
    known: NDArray[np.bool_]

    @classmethod
    def none(cls) -> "Contacts":
        people = np.empty(0, np.int64)
        return cls(np.empty(0), people, people, np.empty(0), np.empty(0, np.bool_))


@dataclass(frozen=True)
class SkippedRow:
    file: str
    row: int  # as a spreadsheet numbers it
    reason: str


@dataclass(frozen=True)
class Study:
    people: People
    tests: Tests
    contacts: Contacts | None  # None for a list of cases
    origin: date | None = None  # None where the files give day numbers
    readings: tuple[str, ...] = ()  # how the columns were read, a sentence each
    skipped: tuple[SkippedRow, ...] = ()
    findings: tuple[Finding, ...] = ()  # of what may have been misread
    headers: Mapping[str, str] = field(default_factory=dict)  # of the people's columns, as written
    strata: Mapping[str, "Study"] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()  # their names
    unit: float = 1.0  # the days in the longest unit in which its numbers were given

    def until(self, day: float) -> "Study":
        """A study with contacts, as it stood when that day began."""
        people, tests, contacts = self.people, self.tests, self.contacts
        assert contacts is not None
        onset = np.where(people.onset[:, 1:] <= day, people.onset, np.nan)
        # Whether someone was infected is known only at the end of their follow-up.
        known = people.followed[:, 1] <= day
        people = replace(
            people,
            onset=onset,
            followed=np.column_stack([people.followed[:, 0], np.fmin(people.followed[:, 1], day)]),
            exposure=np.where(known[:, None], people.exposure, np.nan),
            infected=np.where(known, people.infected, UNKNOWN).astype(np.int8),
        )
        tests, contacts = rows_of(tests, tests.time < day), rows_of(contacts, contacts.time < day)
        cut = replace(self, people=people, tests=tests, contacts=contacts, strata={})
        return cut.only(~(people.followed[:, 0] >= day))

    def only(self, people: NDArray[np.bool_]) -> "Study":
        """These people, with their tests and the contacts among them."""
        new_row = np.cumsum(people, dtype=np.int64) - 1
        tests, contacts = rows_of(self.tests, people[self.tests.person]), self.contacts
        if contacts:
            contacts = rows_of(contacts, people[contacts.a] & people[contacts.b])
            contacts = replace(contacts, a=new_row[contacts.a], b=new_row[contacts.b])
        tests = replace(tests, person=new_row[tests.person])
        return replace(self, people=rows_of(self.people, people), tests=tests, contacts=contacts)
