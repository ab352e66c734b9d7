"""A log-likelihood as a quadratic in curve coordinates, held in integers so that sums are exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Floats
from epipool_models.quadratic.daily import DAILY, NO_DAYS, SCALE, Daily

ROUTES = ("home", "known", "stranger", "unseen")

# Plain numbers that lead the vector and add like the rest; docs/method.md defines them.
TALLIES = (
    "phones",
    "infections",
    "looped_infections",
    "contact_weight",
    "unmatched_weight",
    "quiet_assumed",
    "quiet_believed",
    *(f"{route}_infections" for route in ROUTES),
)
_CONSTANT = len(TALLIES)
_ANCHOR_NORM = _CONSTANT + 1
_LEADING = _ANCHOR_NORM + 1


def term_count(dimension: int) -> int:
    return _LEADING + 2 * dimension + dimension * (dimension + 1) // 2


@cache
def _places(dimension: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Where the linear, anchor and precision terms lie.

    Each coordinate's terms follow those of the one before, so that the vector of a smaller layout
    is a prefix of a larger one's.
    """
    row = np.arange(dimension)
    start = _LEADING + 2 * row + row * (row + 1) // 2
    return start, start + 1, start[np.maximum.outer(row, row)] + 2 + np.minimum.outer(row, row)


@cache
def version_1_places(dimension: int) -> NDArray[np.intp]:
    """Where the terms of version 1 lie, which had seven tallies and lacked the first coordinate."""
    linear, _, precision = _places(dimension)
    absent = [*range(7, _CONSTANT), *linear[:1], *linear[:1] + 1, *precision[:, :1].ravel()]
    return np.delete(np.arange(term_count(dimension)), absent)


def from_version_1(terms: NDArray[np.int64]) -> NDArray[np.int64]:
    """Along the last axis."""
    dimension = (math.isqrt(25 + 8 * (terms.shape[-1] - 9)) - 5) // 2 + 1
    upgraded = np.zeros((*terms.shape[:-1], term_count(dimension)), dtype=terms.dtype)
    upgraded[..., version_1_places(dimension)] = terms
    return upgraded


class Stack(NamedTuple):
    """The parts of several likelihoods as real numbers, with one row for each."""

    tallies: Floats
    linear: Floats
    precision: Floats
    anchor: Floats
    anchor_norm: Floats

    @classmethod
    def of(cls, likelihoods: Sequence["Likelihood"], dimension: int) -> "Stack":
        real = np.array([each.widened(dimension).terms for each in likelihoods], float) / SCALE
        linear, anchor, precision = (real.take(at, axis=1) for at in _places(dimension))
        return cls(real[:, :_CONSTANT], linear, precision, anchor, real[:, _ANCHOR_NORM])

    def extrapolation(self, point: Floats) -> Floats:
        """The squared distance from each message's point of expansion to `point`, summed.

        Each is measured by the message's own precision, so the unit is a squared standard error.
        """
        return np.asarray((self.precision @ point - 2 * self.anchor) @ point + self.anchor_norm)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`constant + linear @ z - z @ precision @ z / 2`, for one phone or a whole pool.

    `terms` are multiples of `1 / SCALE`: int64 for a phone, Python integers (dtype object) for a
    pool, which therefore cannot wrap. `daily` are the tallies by date that travel with it.
    """

    terms: NDArray[np.int64]
    daily: Daily = NO_DAYS

    @classmethod
    def from_flat(cls, flat: NDArray[np.int64], first_day: int, days: int) -> "Likelihood":
        """As every format of version 2 holds it: the terms, then each day's tallies."""
        count = len(flat) - days * len(DAILY)
        return cls(flat[:count], Daily(first_day, flat[count:].reshape(days, len(DAILY))))

    @classmethod
    def zero(cls, dimension: int) -> "Likelihood":
        return cls(np.zeros(term_count(dimension), dtype=np.int64))

    @classmethod
    def expanded(
        cls, point: Floats, value: float, gradient: Floats, hessian: Floats, **tallies: float
    ) -> "Likelihood":
        """The second-order expansion around the coordinates `point`."""
        dimension = len(point)
        linear_at, anchor_at, precision_at = _places(dimension)
        # Rounded first, so that its rounding cannot tilt the gradient at the point.
        precision = np.rint((hessian + hessian.T) * (-SCALE / 2)) / SCALE
        anchor = precision @ point
        terms = np.zeros(term_count(dimension))
        for name, tally in tallies.items():
            terms[TALLIES.index(name)] = tally
        terms[_ANCHOR_NORM] = anchor @ point
        terms[_CONSTANT] = value - gradient @ point - terms[_ANCHOR_NORM] / 2
        terms[linear_at] = gradient + anchor
        terms[anchor_at] = anchor
        terms[precision_at] = precision
        if not np.all(np.abs(terms) < 2**62 / SCALE):
            raise ValueError("the likelihood or its derivatives are not finite")
        return cls(np.rint(terms * SCALE).astype(np.int64))

    @cached_property
    def dimension(self) -> int:
        return (math.isqrt(25 + 8 * (len(self.terms) - _LEADING)) - 5) // 2

    @cached_property
    def _real(self) -> Floats:
        return self.terms.astype(np.float64) / SCALE

    @property
    def constant(self) -> float:
        return float(self._real[_CONSTANT])

    @property
    def linear(self) -> Floats:
        return self._real[_places(self.dimension)[0]]

    @property
    def precision(self) -> Floats:
        return self._real[_places(self.dimension)[2]]

    def dated(self, daily: Daily) -> "Likelihood":
        return Likelihood(self.terms, daily)

    def tally(self, name: str) -> float:
        return float(self._real[TALLIES.index(name)])

    def __call__(self, coordinates: Floats) -> Floats:
        """The log-likelihood at each row of `coordinates`."""
        slope = self.linear - coordinates @ self.precision / 2
        return np.asarray(self.constant + np.sum(slope * coordinates, axis=-1))

    def extrapolation(self, point: Floats) -> float:
        return float(Stack.of([self], self.dimension).extrapolation(point)[0])

    def widened(self, dimension: int) -> "Likelihood":
        """The same likelihood in a layout that has gained kinds of test."""
        if dimension < self.dimension:
            raise ValueError(f"{self.dimension} coordinates do not fit into {dimension}")
        if dimension == self.dimension:
            return self
        terms = np.zeros(term_count(dimension), dtype=self.terms.dtype)
        terms[: len(self.terms)] = self.terms
        return Likelihood(terms, self.daily)

    def tempered(self, power: float) -> "Likelihood":
        """The likelihood raised to `power`, still standing for the same number of phones."""
        terms = np.trunc(self.terms * power).astype(np.int64)
        terms[TALLIES.index("phones")] = self.terms[TALLIES.index("phones")]
        return Likelihood(terms, self.daily.scaled(power))

    def __add__(self, other: "Likelihood") -> "Likelihood":
        dimension = max(self.dimension, other.dimension)
        terms = self.widened(dimension).terms + other.widened(dimension).terms
        return Likelihood(terms, self.daily + other.daily)

    def __neg__(self) -> "Likelihood":
        return Likelihood(-self.terms, -self.daily)

    def __sub__(self, other: "Likelihood") -> "Likelihood":
        return self + -other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Likelihood) and not (self - other)

    def __bool__(self) -> bool:
        return bool(np.any(self.terms != 0) or self.daily)
