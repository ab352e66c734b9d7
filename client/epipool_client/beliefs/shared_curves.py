"""What all phones assume in one round, so that each can tell what another has read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from epipool_client.formats.letters import LETTER_DAYS
from epipool_client.inference.messages import Sources, forward_messages
from epipool_client.inference.tables import hazard_by_type, infectiousness_levels
from epipool_client.inference.threshold import QuietPayloads, quiet_payloads
from epipool_models.curves import Curves, Floats
from epipool_models.force_of_infection import NO_FORCE, ForceOfInfection

# Older keys have the default of the oldest of these.
_QUIET_AGES = 32


@dataclass(frozen=True, eq=False)
class SharedCurves:
    curves: Curves
    round: int = 0
    threshold: float = 0.0
    quiet_multiple: float = 1.0
    letter_days: int = LETTER_DAYS
    force: ForceOfInfection = NO_FORCE
    day: int = 0  # of the publication

    @cached_property
    def types(self) -> int:
        return 2 * len(infectiousness_levels(self.curves)[0])

    @cached_property
    def _hazard(self) -> Floats:
        return hazard_by_type(self.curves)[::-1].ravel()

    @cached_property
    def _quiet(self) -> QuietPayloads:
        shape = self.force.relative_incidence(self.day)
        return quiet_payloads(self.curves, _QUIET_AGES, self.quiet_multiple, shape)

    def quiet(self, ages: ArrayLike) -> QuietPayloads:
        """What unpublished keys of these ages, in days, stand for."""
        rows = -1 - np.clip(np.asarray(ages, dtype=int), 0, _QUIET_AGES - 1)
        return QuietPayloads(self._quiet.infectious[rows], self._quiet.day_ratio[rows])

    def forward(self, rows: Floats, echo: Floats, weights: Floats) -> Floats:
        """Each contact's forward message, from its own row of `infectious`."""
        if not len(weights):
            return np.empty(0)
        every = np.arange(len(weights))
        chances = -np.expm1(-np.outer(self.curves.doses(weights), self._hazard))
        return forward_messages(Sources(rows, every, echo), every, chances)

    def quiet_messages(self, ages: ArrayLike, weights: Floats) -> tuple[Floats, Floats]:
        """The (forward, backward) messages of contacts who have published nothing."""
        rows, backward = self.quiet(np.broadcast_to(ages, len(weights)))
        return self.forward(rows, np.ones(len(weights)), weights), backward
