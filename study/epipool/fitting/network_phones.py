"""The phones of a study with contacts: given a publication, each one's likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Convergence, Exchange
from epipool.fitting.network_logs import StudyGrid
from epipool_client.inference.beliefs import update
from epipool_client.inference.routes import daily_tallies
from epipool_models.curves import Curves, Floats
from epipool_models.findings import Finding
from epipool_models.force_of_infection import ForceOfInfection
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.likelihood import Likelihood

# Judgements, checked by `python -m validation settling`.
# Belief propagation has settled when this few people still move by more than the tolerance.
_TOLERANCE, _ALLOWED_SHARE = 0.01, 0.005
_SWEEPS_PER_ROUND, _SWEEPS_TO_WARM_UP, _SWEEPS_FOR_RISKS = 2, 3, 8
_UNSETTLED_SHARE = 0.02


@dataclass(frozen=True)
class SyncHabits:
    """How phones behave. `absent_share` of them miss any one exchange or round."""

    threshold: float = 0.0
    absent_share: float = 0.0
    seed: int = 0


class NetworkPhones:
    """The study's last day is taken to be the pool's day `today`."""

    checks_fit = True

    def __init__(
        self,
        grid: StudyGrid,
        today: int,
        match_repeats: bool = False,
        habits: SyncHabits = SyncHabits(),
    ) -> None:
        self._network, self._enrolment = grid.network(match_repeats), grid.enrolment(match_repeats)
        self._step, self._followed = grid.step, grid.followed()
        self._dated = not grid.is_aligned
        self.shift = today - int(grid.days[-1])
        self._days = grid.days + self.shift
        self._habits, self._rng = habits, np.random.default_rng(habits.seed)
        self._contact_weights = self._network.contact_weights()
        self.exchanges: list[Exchange] = []
        self._convergence: list[Convergence] = []

    def _absentees(self) -> np.ndarray:
        return self._rng.random(self._network.logs.people) < self._habits.absent_share

    def _feel(self, force: ForceOfInfection) -> None:
        """Before follow-up, and for a housemate who is not listed, strangers too are unseen."""
        seen = self._network.logs.observations
        seen.force[:] = seen.background * force.infectious_on(self._days) * self._step
        unlogged = np.arange(len(self._days)) < np.c_[seen.logged_from]
        unlogged[self._network.phones :] = True
        seen.imposed[:] = -np.expm1(-force.logged * seen.force * unlogged)

    def settle(self, publication: Publication, values: Floats, sweeps: int) -> None:
        curves = publication.layout.curves(values)
        if not self.exchanges:
            networks = filter(None, [self._network, self._enrolment])
            self.exchanges = [Exchange(each, curves, self._habits.threshold) for each in networks]
        self._feel(publication.pressure)
        self._convergence = []
        for exchange in self.exchanges:
            shape = publication.pressure.relative_incidence(self._days[-1])
            exchange.use(curves, publication.quiet_multiple, shape=shape)
            self._convergence.append(
                exchange.settle(_TOLERANCE, sweeps, _ALLOWED_SHARE, self._absentees)
            )

    def warm_up(self, publication: Publication) -> None:
        self.settle(publication, publication.expansion, _SWEEPS_TO_WARM_UP)

    def _by_day(self, exposure: Floats) -> Floats:
        """`(phones, days, DAILY)`."""
        by_step = daily_tallies(exposure[: len(self._followed)], self._followed)
        by_step[..., 0] *= self._step
        on_day = np.arange(self._days[0], self._days[-1] + 1)[:, None] == self._days
        return np.asarray(on_day @ by_step)

    def likelihoods(
        self, publication: Publication, checked: bool = True
    ) -> Iterator[tuple[int, Likelihood]]:
        self.settle(publication, publication.expansion, _SWEEPS_PER_ROUND)
        layout, values = publication.layout, publication.expansion
        enrolment = self.exchanges[1] if self._enrolment else None
        force_gradient = publication.pressure.log_gradient_on(self._days, layout, values)
        derivatives = NetworkDerivatives(
            layout, values, self.exchanges[0], enrolment, force_gradient, checked
        )
        by_day, network = self._by_day(derivatives.exposure), self._network
        for person in np.flatnonzero(~self._absentees()[: network.phones]).tolist():
            assumed, believed = self.exchanges[0].quiet_forward[:, person]
            likelihood = derivatives.likelihood(
                person,
                contact_weight=self._contact_weights[person],
                unmatched_weight=network.unmatched_weight[person],
                quiet_assumed=assumed / publication.quiet_multiple,
                quiet_believed=believed,
            )
            if self._dated:
                likelihood = likelihood.dated(Daily.of(int(self._days[0]), by_day[person]))
            yield person, likelihood

    def findings(self) -> list[Finding]:
        share = max(convergence.unsettled_share for convergence in self._convergence)
        if share <= _UNSETTLED_SHARE:
            return []
        return [
            Finding(
                "beliefs_unsettled",
                f"For {share:.0%} of people the chance of infection has not stopped changing.",
                "If people meet in close circles, mark those with a household or known column.",
                "Belief propagation has not converged, as happens in dense loops.",
            )
        ]

    def risks(self, publication: Publication, own: Iterator[Curves]) -> Floats:
        self.settle(publication, publication.mean, _SWEEPS_FOR_RISKS)
        exchange, curves = self.exchanges[0], list(own)
        risks = np.empty(len(curves))
        for block in exchange.blocks:
            logs, inbox, *_ = exchange.listen(block)
            for row, person in enumerate(block.people.tolist()):
                if person < len(curves):
                    one = slice(row, row + 1)
                    risks[person] = update(
                        logs.part(one), curves[person], inbox.part(logs, one)
                    ).infected[0]
        return risks
