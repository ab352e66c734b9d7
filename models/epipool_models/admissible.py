"""How far one message may move the posterior. Phones fit the bound, and the server enforces it."""

from dataclasses import dataclass

import numpy as np

from epipool_models.curves import Floats
from epipool_models.likelihood import Likelihood
from epipool_models.publication import Publication

# Room for rounding, and for arithmetic that differs between a phone and the server.
_MARGIN = 0.98


@dataclass(frozen=True, eq=False)
class Bound:
    coordinates: Floats
    shift: float

    @classmethod
    def of(cls, publication: Publication, draws: Floats) -> "Bound | None":
        """The bound that `publication` states, if any. `draws` are from its `read_draws`."""
        stated = publication.limits.get("bound")
        if not stated:
            return None
        return cls(publication.layout.coordinates(draws), stated["shift"])

    def excess(self, change: Likelihood) -> float:
        """The size of `change` as a multiple of the bound: up to 1 is admissible."""
        return (
            float(np.std(change.widened(self.coordinates.shape[1])(self.coordinates))) / self.shift
        )

    def fit(self, change: Likelihood) -> Likelihood:
        """`change` itself if it is admissible, or else as much of it as is."""
        excess = self.excess(change)
        return change if excess <= _MARGIN else change.tempered(_MARGIN / excess)
