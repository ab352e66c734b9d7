"""The pooled quadratic as the sampler sees it."""

from typing import NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import Likelihood

# A true log-likelihood curves upwards here and there, by a nat or two across the posterior, and
# clipping that would narrow the intervals. Extrapolated, though, it invents distant modes. So the
# upward part is kept nearby, and turns downward where it would have gained about this many nats.
TRUSTED_GAIN = 7.0
NO_GAIN = 1e-9


class Surface(NamedTuple):
    """`d @ gradient - d @ precision @ d / 2 + 2 * trust * tanh(gain / trust) - gain`.

    `d` is the offset of the coordinates from `centre`, and `gain` is `d @ convexity @ d / 2`. Both
    matrices are positive semi-definite.
    """

    centre: Floats
    gradient: Floats
    precision: Floats
    convexity: Floats
    trust: float

    @classmethod
    def of(cls, pooled: Likelihood, centre: Floats, trust: float = TRUSTED_GAIN) -> "Surface":
        curvatures, directions = np.linalg.eigh(pooled.precision)
        precision = (directions * np.maximum(curvatures, 0)) @ directions.T
        gradient = pooled.linear - pooled.precision @ centre
        return cls(centre, gradient, precision, precision - pooled.precision, trust)

    def squared_distance(self, point: Floats) -> float:
        """From the centre, in squared standard errors. Upward curvature counts as downward."""
        offset = point - self.centre
        return float(offset @ (self.precision + self.convexity) @ offset)

    def gain(self, coordinates: Floats) -> Floats:
        offset = coordinates - self.centre
        return np.asarray(np.sum(offset * (offset @ self.convexity), axis=-1) / 2)

    def __call__(self, coordinates: Floats) -> Floats:
        offset, gain = coordinates - self.centre, self.gain(coordinates)
        concave = np.sum(offset * (self.gradient - offset @ self.precision / 2), axis=-1)
        return np.asarray(concave + 2 * self.trust * np.tanh(gain / self.trust) - gain)
