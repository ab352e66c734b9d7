"""A log-likelihood as a quadratic in curve coordinates, held in integers so that sums are exact.

It is the "epidemiological message" of Tang (2020), section 4.2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Floats
from epipool_models.quadratic.daily import DAILY, NO_DAYS, SCALE, Daily
from epipool_models.quadratic.schema import Schema, cells_of_terms, shared_terms, term_places


class Stack(NamedTuple):
    """The parts of several likelihoods as real numbers, with one row for each."""

    tallies: Floats
    linear: Floats
    precision: Floats
    anchor: Floats
    anchor_norm: Floats

    @classmethod
    def of(cls, likelihoods: Sequence["Likelihood"], schema: Schema) -> "Stack":
        real = np.array([each.placed(schema).terms for each in likelihoods], float) / SCALE
        linear, anchor, precision = (real.take(at, axis=1) for at in term_places(schema))
        tallies = len(schema.tallies)
        return cls(real[:, :tallies], linear, precision, anchor, real[:, tallies + 1])

    def extrapolation(self, point: Floats) -> Floats:
        """The squared distance from each message's point of expansion to `point`, summed.

        Each is measured by the message's own precision, so the unit is a squared standard error.
        """
        return np.asarray((self.precision @ point - 2 * self.anchor) @ point + self.anchor_norm)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`constant + linear @ z - z @ precision @ z / 2`, for one phone or a whole pool.

    `schema` names the tallies and the coordinates `z`. `terms` are multiples of `1 / SCALE`: int64
    for a phone, and Python integers (dtype object) for a pool, which therefore cannot wrap.
    `daily` are the tallies by date that travel with it.
    """

    schema: Schema
    terms: NDArray[np.int64]
    daily: Daily = NO_DAYS

    @classmethod
    def from_flat(
        cls, schema: Schema, flat: NDArray[np.int64], first_day: int, days: int
    ) -> "Likelihood":
        """From the terms and then each day's tallies, as every format holds them."""
        terms, daily = flat[: schema.term_count], flat[schema.term_count :]
        return cls(schema, terms, Daily(first_day, daily.reshape(days, len(DAILY))))

    @classmethod
    def zero(cls) -> "Likelihood":
        return cls(Schema(), np.zeros(Schema().term_count, dtype=np.int64))

    @classmethod
    def expanded(
        cls,
        schema: Schema,
        point: Floats,
        value: float,
        gradient: Floats,
        hessian: Floats,
        **tallies: float,
    ) -> "Likelihood":
        """The second-order expansion around the coordinates `point`.

        Raises ValueError if a term is too large for its integer, or is not finite.
        """
        linear_at, anchor_at, _ = term_places(schema)
        # Rounded first, so that its rounding cannot tilt the gradient at the point.
        precision = np.rint((hessian + hessian.T) * (-SCALE / 2))
        anchor, constant_at = precision @ point, len(schema.tallies)
        terms = np.append(precision, 0).take(cells_of_terms(schema))
        terms[:constant_at] = [SCALE * tallies.pop(name, 0.0) for name in schema.tallies]
        if tallies:
            raise ValueError(f"the schema has no tally called {', '.join(tallies)}")
        terms[constant_at + 1] = anchor @ point
        terms[constant_at] = SCALE * (value - gradient @ point) - terms[constant_at + 1] / 2
        terms[linear_at] = SCALE * gradient + anchor
        terms[anchor_at] = anchor
        if not np.abs(terms).max() < 2**62:
            raise ValueError("the likelihood or its derivatives are not finite")
        return cls(schema, np.rint(terms).astype(np.int64))

    @classmethod
    def of_tallies(cls, **tallies: float) -> "Likelihood":
        return cls.expanded(Schema(), np.empty(0), 0.0, np.empty(0), np.empty((0, 0)), **tallies)

    @cached_property
    def _real(self) -> Floats:
        return self.terms.astype(np.float64) / SCALE

    @property
    def constant(self) -> float:
        return float(self._real[len(self.schema.tallies)])

    @property
    def linear(self) -> Floats:
        return self._real[term_places(self.schema)[0]]

    @property
    def precision(self) -> Floats:
        return self._real[term_places(self.schema)[2]]

    def dated(self, daily: Daily) -> "Likelihood":
        return replace(self, daily=daily)

    def tally(self, name: str) -> float:
        """Zero if the schema has none of that name."""
        tallies = self.schema.tallies
        return float(self._real[tallies.index(name)]) if name in tallies else 0.0

    def __call__(self, coordinates: Floats) -> Floats:
        """The log-likelihood at each row of `coordinates`."""
        halfway = self.linear - coordinates @ self.precision / 2
        return np.asarray(self.constant + np.sum(halfway * coordinates, axis=-1))

    def extrapolation(self, point: Floats) -> float:
        return float(Stack.of([self], self.schema).extrapolation(point)[0])

    def placed(self, schema: Schema) -> "Likelihood":
        """The terms that `schema` has a place for, by name. Its other terms are zero."""
        if schema == self.schema:
            return self
        here, there = shared_terms(self.schema, schema)
        terms = np.zeros(schema.term_count, dtype=self.terms.dtype)
        terms[there] = self.terms[here]
        return Likelihood(schema, terms, self.daily)

    def tempered(self, power: float) -> "Likelihood":
        """The likelihood raised to `power`, still standing for the same number of phones."""
        terms, phones = (
            np.trunc(self.terms * power).astype(np.int64),
            self.schema.tallies.index("phones"),
        )
        terms[phones] = self.terms[phones]
        return Likelihood(self.schema, terms, self.daily.scaled(power))

    def __add__(self, other: "Likelihood") -> "Likelihood":
        schema = self.schema.union(other.schema)
        terms = self.placed(schema).terms + other.placed(schema).terms
        return Likelihood(schema, terms, self.daily + other.daily)

    def __neg__(self) -> "Likelihood":
        return Likelihood(self.schema, -self.terms, -self.daily)

    def __sub__(self, other: "Likelihood") -> "Likelihood":
        return self + -other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Likelihood) and not (self - other)

    def __bool__(self) -> bool:
        return bool(np.any(self.terms != 0) or self.daily)
