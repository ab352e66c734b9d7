"""A log-likelihood as a quadratic in curve coordinates, held in integers so that sums are exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Floats

# One unit is 2.4e-7: the rounding of 50 million identical messages is under 1% of the noise
# in the gradient of the cases among them.
SCALE = 2**22

# Plain numbers that lead the vector and add like the rest; docs/method.md defines them.
TALLIES = (
    "phones",
    "infections",
    "looped_infections",
    "contact_weight",
    "unmatched_weight",
    "quiet_assumed",
    "quiet_believed",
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
    pool, which therefore cannot wrap.
    """

    terms: NDArray[np.int64]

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
        return Likelihood(terms)

    def tempered(self, power: float) -> "Likelihood":
        """The likelihood raised to `power`, still standing for the same number of phones."""
        terms = np.trunc(self.terms * power).astype(np.int64)
        terms[TALLIES.index("phones")] = self.terms[TALLIES.index("phones")]
        return Likelihood(terms)

    def __add__(self, other: "Likelihood") -> "Likelihood":
        dimension = max(self.dimension, other.dimension)
        return Likelihood(self.widened(dimension).terms + other.widened(dimension).terms)

    def __neg__(self) -> "Likelihood":
        return Likelihood(-self.terms)

    def __sub__(self, other: "Likelihood") -> "Likelihood":
        return self + -other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Likelihood) and not (self - other)

    def __bool__(self) -> bool:
        return bool(np.any(self.terms != 0))
