"""What a study says, once its files have been read.

Times are days since `Study.origin`. A window is a pair of instants `[start, end)`: the whole day
`d` is `[d, d + 1)`, an instant `t` is `[t, t]`, and an open bound is NaN.
"""

from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

UNKNOWN, NO, YES = -1, 0, 1
NO_HOUSEHOLD = -1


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


@dataclass(frozen=True)
class Tests:
    person: NDArray[np.int64]  # rows of People
    time: NDArray[np.float64]  # the middle of the day where only a date is given
    kind: tuple[str, ...]
    positive: NDArray[np.bool_]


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
