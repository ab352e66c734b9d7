"""The continuous delay from exposure to onset, and the whole days between their dates."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

FAMILIES = ("lognormal", "gamma", "weibull")
_WEIBULL_EXPONENT = -1.086  # shape = cv ** this gives nearly that coefficient of variation


@dataclass(frozen=True)
class Incubation:
    """In days. For the lognormal, `shape` is the SD of the log and `scale` the median."""

    family: str
    mean: float
    cv: float

    @property
    def shape(self) -> float:
        if self.family == "lognormal":
            return math.sqrt(math.log1p(self.cv**2))
        return math.pow(self.cv, -2 if self.family == "gamma" else _WEIBULL_EXPONENT)

    @property
    def scale(self) -> float:
        if self.family == "lognormal":
            return self.mean / math.hypot(1, self.cv)
        return self.mean / (
            self.shape if self.family == "gamma" else math.gamma(1 + 1 / self.shape)
        )

    @property
    def sd(self) -> float:
        if self.family != "weibull":
            return self.mean * self.cv
        return math.sqrt(self.scale**2 * math.gamma(1 + 2 / self.shape) - self.mean**2)

    def quantile(self, probability: NDArray[np.float64]) -> NDArray[np.float64]:
        if self.family == "lognormal":
            standard = np.exp(self.shape * special.ndtri(probability))
        elif self.family == "gamma":
            standard = special.gammaincinv(self.shape, probability)
        else:
            standard = (-np.log1p(-probability)) ** (1 / self.shape)
        return np.asarray(self.scale * standard)

    def draw_days(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Onset date minus exposure date, for exposures that are uniform within their day."""
        return np.floor(rng.random(count) + self.quantile(rng.random(count))).astype(np.int64)

    def daily(self, days: int) -> NDArray[np.float64]:
        """(days,): the chance that the dates differ by 0, 1, ..., days - 1."""
        # Averaging over the exposure's hour makes it a second difference of E[max(delay - t, 0)].
        excess = self._mean_excess(np.arange(1.0, days + 1))
        return np.maximum(np.diff(np.concatenate([[self.mean + 1, self.mean], excess]), 2), 0)

    def _mean_excess(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        shape, scaled = self.shape, time / self.scale
        if self.family == "lognormal":
            later = special.ndtr(-np.log(scaled) / shape)
            share_of_mean = special.ndtr(shape - np.log(scaled) / shape)
        elif self.family == "gamma":
            later = special.gammaincc(shape, scaled)
            share_of_mean = special.gammaincc(shape + 1, scaled)
        else:
            hazard = np.exp(np.minimum(shape * np.log(scaled), 700))
            later = np.exp(-hazard)
            share_of_mean = special.gammaincc(1 + 1 / shape, hazard)
        return np.asarray(self.mean * share_of_mean - time * later)
