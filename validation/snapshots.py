"""A private pool's epochs without the encryption: the same projections, integers, noise and refits.

The tests show that the two aggregators release exactly this sum.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from epipool.fitting.populations import Phones
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.private.projection import Projection
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.private.epochs import next_projection
from epipool_server.private.noise import draw_noise
from epipool_server.private.released import Held, likelihood_of
from epipool_server.refit import Refit, RefitFailed, Refitter
from epipool_server.refit.convergence import NO_NOISE, Noise
from epipool_server.refit.effort import FULL, Effort
from epipool_server.refit.state import FRESH
from epipool_server.settings import Settings


def _numbered(refit: Refit, number: int) -> Refit:
    return replace(refit, publication=replace(refit.publication, round=number))


class Epochs:
    """With no `settings`, it is a clear pool. `sending` chooses among the phones' likelihoods."""

    def __init__(
        self,
        model: Model,
        phones: Phones,
        settings: Settings | None,
        refitter: Refitter,
        seed: int = 0,
        today: int = 0,
    ) -> None:
        self.model, self._phones, self._settings = model, phones, settings
        self._refitter, self._rng, self._today = refitter, np.random.default_rng(seed), today
        self.refit = refitter.refit(model, Likelihood.zero(), None, 0, FRESH)
        self._held, self.pooled, self.noise = Held(), Likelihood.zero(), NO_NOISE
        self.sending: Callable[[int], bool] = lambda _: True

    @property
    def publication(self) -> Publication:
        return self.refit.publication

    def _likelihoods(self) -> Iterable[Likelihood]:
        return (
            own for phone, own in self._phones.likelihoods(self.publication) if self.sending(phone)
        )

    def honest(self) -> tuple[Projection, Floats, int]:
        """The next epoch's projection, and the sum and number of the phones' snapshots."""
        assert self._settings is not None
        publication = replace(self.publication, day=self._today)
        projection = next_projection(
            self.model,
            publication,
            self.refit.values,
            self._settings,
            publication.round,
            self._held,
        )
        at = publication.layout, publication.expansion
        measured = np.array([projection.measured(own, *at) for own in self._likelihoods()])
        return projection, projection.snapshot(measured, self._rng).sum(axis=0), len(measured)

    def refitted(
        self, projection: Projection, total: Floats, reports: int, effort: Effort = FULL
    ) -> Refit:
        noisy = total + draw_noise(projection) + draw_noise(projection)
        pooled, self._held = likelihood_of(projection, noisy, reports, self._held)
        return self._refit(pooled, effort, self._held.noise)

    def _refit(self, pooled: Likelihood, effort: Effort, noise: Noise = NO_NOISE) -> Refit:
        self._refitter.effort, seed = effort, int(self._rng.integers(2**31))
        refit = self._refitter.refit(
            self.model, pooled, self.publication, seed, self.refit.state, noise
        )
        self._refitter.effort, self.pooled, self.noise = FULL, pooled, noise
        return _numbered(refit, self.publication.round + 1)

    def run(self, effort: Effort = FULL) -> Publication:
        if self._settings is None:
            self.refit = self._refit(sum(self._likelihoods(), Likelihood.zero()), effort)
        else:
            held = self._held
            try:
                self.refit = self.refitted(*self.honest(), effort)
            except RefitFailed:  # the service too loses that epoch, and opens the next
                self.refit, self._held = _numbered(self.refit, self.publication.round + 1), held
        return self.publication
