"""A parameter's prior, as a function from a standard normal variable to the parameter."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epipool_models.curves import Floats

Z95 = 1.959963984540054

# The standard normal values at which a prior's quantiles are kept. Between and beyond them it is
# linear on the unconstrained scale.
KNOTS = np.linspace(-5, 5, 81)


def _interpolated(x: Any, known_x: Floats, known_y: Floats) -> Floats:
    """Linear between the points, and beyond them."""
    right = np.clip(np.searchsorted(known_x, x), 1, len(known_x) - 1)
    share = (x - known_x[right - 1]) / (known_x[right] - known_x[right - 1])
    return np.asarray(known_y[right - 1] + share * (known_y[right] - known_y[right - 1]))


@dataclass(frozen=True)
class Prior:
    """A number between `minimum` and `maximum`, 95% of whose prior lies in `lower` to `upper`.

    It is normal, lognormal or logit-normal, as the bounds require. Equal ends fix the value.
    A prior of any other shape has its `quantiles` at the `KNOTS`, and may have the `source` by
    which a model file names it.
    """

    lower: float
    upper: float
    minimum: float = -math.inf
    maximum: float = math.inf
    quantiles: tuple[float, ...] = ()
    source: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.lower > self.upper:
            raise ValueError(f"the interval {self.lower} to {self.upper} runs backwards")
        inside = self.minimum < self.lower and self.upper < self.maximum
        on_bound = self.fixed and self.minimum <= self.lower <= self.maximum
        if not (math.isfinite(self.lower) and (inside or on_bound)):
            raise ValueError(
                f"{self.lower} to {self.upper} must lie between {self.minimum} and {self.maximum}"
            )
        if self.quantiles and not (
            len(self.quantiles) == len(KNOTS)
            and self.minimum <= self.quantiles[0] < self.quantiles[-1] <= self.maximum
            and np.all(np.diff(self.quantiles) >= 0)
        ):
            raise ValueError(
                f"it needs {len(KNOTS)} rising quantiles between {self.minimum} and {self.maximum}"
            )

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    def with_interval(self, lower: float, upper: float) -> "Prior":
        """The prior of the usual shape with the same bounds and this 95% interval."""
        return Prior(lower, upper, self.minimum, self.maximum)

    def with_quantiles(self, quantiles: Any, source: Mapping[str, Any]) -> "Prior":
        """The prior with the same bounds and these values at the `KNOTS`."""
        values = tuple(map(float, quantiles))
        knots = np.linspace(KNOTS[0], KNOTS[-1], len(values))
        lower, upper = np.interp([-Z95, Z95], knots, values).tolist()
        return Prior(lower, upper, self.minimum, self.maximum, values, source)

    def unconstrained(self, value: Any) -> Any:
        """The value itself, its logarithm or its logit, as the bounds require."""
        if self.minimum == -math.inf:
            return value
        tiny = 1e-14  # lets a value be fixed on its bound
        above = np.log(np.maximum(value - self.minimum, tiny))
        if self.maximum == math.inf:
            return above
        return above - np.log(np.maximum(self.maximum - value, tiny))

    def constrained(self, value: Any, xp: Any = np) -> Any:
        """The inverse of `unconstrained`. `xp` is NumPy or `pytensor.tensor`."""
        if self.minimum == -math.inf:
            return value
        if self.maximum == math.inf:
            return self.minimum + xp.exp(value)
        return self.minimum + (self.maximum - self.minimum) / (1 + xp.exp(-value))

    @property
    def location_and_scale(self) -> tuple[float, float]:
        """Of the normal with the same 95% interval on the unconstrained scale."""
        lower, upper = (float(self.unconstrained(end)) for end in (self.lower, self.upper))
        return (lower + upper) / 2, (upper - lower) / (2 * Z95)

    @cached_property
    def knots(self) -> Floats:
        """The unconstrained value at each of the `KNOTS`."""
        location, scale = self.location_and_scale
        if not self.quantiles:
            return location + scale * KNOTS
        # The tilt keeps it invertible where a distribution's support ends.
        return np.asarray(self.unconstrained(np.array(self.quantiles)) + 1e-9 * scale * KNOTS)

    def at(self, standard: Any) -> Floats:
        """The values that lie at the same quantiles as `standard` does in a standard normal."""
        return np.asarray(self.constrained(_interpolated(standard, KNOTS, self.knots)))

    def standard(self, values: Any) -> Floats:
        """The inverse of `at`; 0 if the value is fixed."""
        if self.fixed:
            return np.zeros(np.shape(values))
        return _interpolated(self.unconstrained(np.asarray(values)), self.knots, KNOTS)


def real(lower: float, upper: float) -> Prior:
    """Any number, with a normal prior whose 95% interval is `lower` to `upper`."""
    return Prior(lower, upper)


def positive(lower: float, upper: float) -> Prior:
    """A number above zero, with a lognormal prior whose 95% interval is `lower` to `upper`."""
    return Prior(lower, upper, 0.0)


def probability(lower: float, upper: float) -> Prior:
    """A number from zero to one, with a logit-normal prior whose 95% interval is given."""
    return Prior(lower, upper, 0.0, 1.0)
