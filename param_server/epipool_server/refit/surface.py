"""The pooled log-likelihood as the optimiser and the sampler see it: a concave quadratic."""

from typing import NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import Likelihood


class Surface(NamedTuple):
    """`d @ gradient - d @ precision @ d / 2`, where `d` is the coordinates less `centre`."""

    centre: Floats
    gradient: Floats
    precision: Floats

    @classmethod
    def of(cls, pooled: Likelihood, centre: Floats) -> "Surface":
        """Keeps the pool's gradient at `centre`, and turns its upward curvature down.

        A likelihood that curves upward soon levels off. Extrapolated, that curvature would invent
        distant modes, and so would a gradient that no curvature opposes.
        """
        curvatures, directions = np.linalg.eigh(pooled.precision)
        precision = (directions * np.abs(curvatures)) @ directions.T
        return cls(centre, pooled.linear - pooled.precision @ centre, precision)

    def __call__(self, coordinates: Floats) -> Floats:
        offset = coordinates - self.centre
        return np.asarray(np.sum(offset * (self.gradient - offset @ self.precision / 2), axis=-1))
