"""Priors, stated the way people quote them: as a 95% interval."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_Z95 = 1.959963984540054


@dataclass(frozen=True)
class Parameter:
    """A number between `minimum` and `maximum`, 95% of whose prior lies in `lower` to `upper`.

    The prior is normal, lognormal or logit-normal, as the bounds require. Equal ends fix the value.
    """

    lower: float
    upper: float
    minimum: float = -math.inf
    maximum: float = math.inf

    def __post_init__(self) -> None:
        if self.lower > self.upper:
            raise ValueError(f"the interval {self.lower} to {self.upper} runs backwards")
        inside = self.minimum < self.lower and self.upper < self.maximum
        on_bound = self.fixed and self.minimum <= self.lower <= self.maximum
        if not (math.isfinite(self.lower) and (inside or on_bound)):
            raise ValueError(
                f"{self.lower} to {self.upper} must lie between {self.minimum} and {self.maximum}"
            )

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    def with_interval(self, lower: float, upper: float) -> "Parameter":
        return replace(self, lower=lower, upper=upper)

    def _unconstrained(self, value: Any) -> Any:
        if self.minimum == -math.inf:
            return value
        tiny = 1e-14  # lets a value be fixed on its bound
        above = np.log(np.maximum(value - self.minimum, tiny))
        if self.maximum == math.inf:
            return above
        return above - np.log(np.maximum(self.maximum - value, tiny))

    @property
    def location_and_scale(self) -> tuple[float, float]:
        """Of the normal prior on the unconstrained scale."""
        lower, upper = (float(self._unconstrained(end)) for end in (self.lower, self.upper))
        return (lower + upper) / 2, (upper - lower) / (2 * _Z95)

    def constrained(self, value: Any, xp: Any = np) -> Any:
        if self.minimum == -math.inf:
            return value
        if self.maximum == math.inf:
            return self.minimum + xp.exp(value)
        return self.minimum + (self.maximum - self.minimum) / (1 + xp.exp(-value))

    def standard(self, values: Any) -> Any:
        """How many of the prior's SDs each lies from its centre; 0 if it is fixed."""
        location, scale = self.location_and_scale
        free = self._unconstrained(np.asarray(values))
        return (free - location) / scale if scale else np.zeros_like(free)

    def draw(self, rng: np.random.Generator) -> float:
        return float(self.constrained(rng.normal(*self.location_and_scale)))


def real(lower: float, upper: float) -> Parameter:
    """Any number, with a normal prior."""
    return Parameter(lower, upper)


def positive(lower: float, upper: float) -> Parameter:
    """A number above zero, with a lognormal prior."""
    return Parameter(lower, upper, 0.0)


def probability(lower: float, upper: float) -> Parameter:
    """A number between zero and one, with a logit-normal prior."""
    return Parameter(lower, upper, 0.0, 1.0)
