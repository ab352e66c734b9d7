"""Tallies by date, held in integers so that sums are exact."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Floats

# One unit is 2.4e-7: the rounding of 50 million identical messages is under 1% of the noise
# in the gradient of the cases among them.
SCALE = 2**22

# docs/method.md defines them.
DAILY = ("followed", "exposed", "unsure")


@dataclass(frozen=True, eq=False)
class Daily:
    """`terms` are `(days, DAILY)` multiples of `1 / SCALE`. Days are UTC, counted from 1970."""

    first_day: int
    terms: NDArray[np.int64]

    @classmethod
    def of(cls, first_day: int, tallies: Floats) -> "Daily":
        return cls(first_day, np.rint(tallies * SCALE).astype(np.int64))

    @property
    def days(self) -> range:
        return range(self.first_day, self.first_day + len(self.terms))

    @property
    def size(self) -> float:
        """In people: the most that is followed on any day, or is exposed over all of them."""
        sizes = np.abs(self.terms)
        return float(max(sizes[:, 0].max(initial=0), *sizes.sum(axis=0).tolist()[1:])) / SCALE

    def tally(self, name: str) -> Floats:
        return self.terms[:, DAILY.index(name)].astype(np.float64) / SCALE

    def within(self, days: range) -> "Daily":
        """Cut, or padded with zeros, to just these days."""
        if days == self.days:
            return self
        terms = np.zeros((len(days), len(DAILY)), dtype=self.terms.dtype)
        start, stop = max(days.start, self.days.start), min(days.stop, self.days.stop)
        if start < stop:
            kept = self.terms[start - self.first_day : stop - self.first_day]
            terms[start - days.start : stop - days.start] = kept
        return Daily(days.start, terms)

    def trimmed(self) -> "Daily":
        used = self.first_day + np.flatnonzero((self.terms != 0).any(axis=1))
        return self.within(range(used[0], used[-1] + 1)) if len(used) else NO_DAYS

    def scaled(self, factor: float) -> "Daily":
        return Daily(self.first_day, np.trunc(self.terms * factor).astype(np.int64))

    def __add__(self, other: "Daily") -> "Daily":
        if not (self.days and other.days):
            return self if self.days else other
        days = range(min(self.days.start, other.days.start), max(self.days.stop, other.days.stop))
        return Daily(days.start, self.within(days).terms + other.within(days).terms)

    def __neg__(self) -> "Daily":
        return Daily(self.first_day, -self.terms)

    def __bool__(self) -> bool:
        return bool(np.any(self.terms != 0))


NO_DAYS = Daily(0, np.zeros((0, len(DAILY)), dtype=np.int64))
