"""How a phone divides out its own share of the pool (Tang 2020, section 4.2)."""

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class LeaveOneOut:
    """Takes a phone's share out of a posterior, by reweighting its draws.

    The share is the sum of the phone's messages that the posterior holds.
    """

    def __init__(self, layout: Layout, mean: Floats, draws: Floats) -> None:
        self._layout = layout
        self._draws = draws
        self._coordinates = layout.coordinates(draws)
        # Applied as a correction to the published mean, the noise of a finite sample cancels.
        self._noise = layout.roots(draws.mean(axis=0)) - layout.roots(mean)

    def weights(self, share: Likelihood) -> Floats:
        """One for each draw: together they are the posterior of everyone else's evidence."""
        log_weight = -share.placed(self._layout.schema)(self._coordinates)
        weight = np.exp(log_weight - log_weight.max())
        # Truncated importance sampling: no one draw may stand for the whole posterior.
        weight = np.minimum(weight, weight.mean() * np.sqrt(len(weight)))
        return np.asarray(weight / weight.sum())

    def mean_without(self, share: Likelihood) -> Floats:
        reweighted = self.weights(share) @ self._draws
        return self._layout.values(self._layout.roots(reweighted) - self._noise)
