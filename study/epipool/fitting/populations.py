"""A study's phones, from the outside: given a publication, each one's likelihood."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Convergence, Exchange, only
from epipool.crowd.network import Network
from epipool.fitting.case_logs import Case, cases_of, evidence_log, selection_log
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence, update
from epipool_client.inference.derivatives.differentiator import Derivatives, Differentiator
from epipool_client.inference.logs import Logs
from epipool_client.inference.tables import make_tables
from epipool_models.curves import Curves, Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

# Belief propagation has settled when this few people still move by more than the tolerance.
_TOLERANCE, _ALLOWED_SHARE = 0.01, 0.002
_SWEEPS_PER_ROUND = 8
_UNSETTLED_SHARE = 0.02
# Large households settle slowly, and are waited for only once the curves have nearly stopped.
_FURTHER_SWEEPS, _NEARLY_STOPPED = 24, 0.25


class Phones(Protocol):
    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        """The person and likelihood of each phone that syncs in this round."""

    def doubts(self) -> list[str]:
        """What the phones know to be wrong with their latest likelihoods."""

    def risks(self, shared: Curves, own: Iterator[Curves]) -> Floats:
        """Each person's chance of having been infected, by their `own` curves."""


class CasePhones:
    def __init__(self, study: Study, layout: Layout, growth_rate: float = 0.0) -> None:
        self._people = len(study.people.ids)
        alike: dict[Case, list[int]] = defaultdict(list)
        for person, case in enumerate(cases_of(study, layout.step)):
            alike[case].append(person)
        self._groups = []
        for case, people in alike.items():
            selection = selection_log(case, layout, growth_rate)
            evidence = Logs.of([evidence_log(case, layout, growth_rate)])
            self._groups.append((people, evidence, selection and Logs.of([selection])))

    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        differentiators: dict[tuple[str, ...], Differentiator] = {}

        def differentiator(logs: Logs) -> Differentiator:
            if logs.test_kinds not in differentiators:
                differentiators[logs.test_kinds] = Differentiator(
                    publication.layout, publication.expansion, logs
                )
            return differentiators[logs.test_kinds]

        for people, evidence, selection in self._groups:
            try:
                derivatives = differentiator(evidence).differentiate(evidence)
            except ImpossibleEvidence:
                raise ImpossibleEvidence(people[0]) from None
            if selection:
                derivatives = derivatives.given(differentiator(selection).differentiate(selection))
            likelihood = differentiator(evidence).likelihood(derivatives)
            yield from ((person, likelihood) for person in people)

    def doubts(self) -> list[str]:
        return []

    def risks(self, shared: Curves, own: Iterator[Curves]) -> Floats:
        return np.ones(self._people)


@dataclass(frozen=True)
class Habits:
    """How phones behave. `absent_share` of them miss any one exchange or round."""

    threshold: float = 0.0
    absent_share: float = 0.0
    seed: int = 0


class NetworkPhones:
    def __init__(
        self, network: Network, enrolment: Network | None = None, habits: Habits = Habits()
    ) -> None:
        self._networks = [network] if enrolment is None else [network, enrolment]
        self._habits, self._rng = habits, np.random.default_rng(habits.seed)
        self.exchanges: list[Exchange] = []
        self._derivatives: list[NetworkDerivatives] = []
        self._convergence: list[Convergence] = []

    def _absentees(self) -> np.ndarray:
        return self._rng.random(self._networks[0].logs.people) < self._habits.absent_share

    def settle(
        self, curves: Curves, quiet_multiple: float, sweeps: int, share: float = _ALLOWED_SHARE
    ) -> None:
        if not self.exchanges:
            self.exchanges = [Exchange(n, curves, self._habits.threshold) for n in self._networks]
            self._derivatives = [NetworkDerivatives(exchange) for exchange in self.exchanges]
        self._convergence = []
        for exchange in self.exchanges:
            exchange.use(curves, quiet_multiple)
            self._convergence.append(exchange.settle(_TOLERANCE, sweeps, share, self._absentees))

    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        layout, values = publication.layout, publication.expansion
        curves, multiple = layout.curves(values), publication.quiet_multiple
        self.settle(curves, multiple, _SWEEPS_PER_ROUND)
        if self.doubts() and 0 < publication.report["diagnostics"]["strain"] < _NEARLY_STOPPED:
            self.settle(curves, multiple, _FURTHER_SWEEPS, _UNSETTLED_SHARE)
        exchange, network = self.exchanges[0], self._networks[0]
        logs, events = network.logs, network.logs.events
        differentiator = Differentiator(layout, values, logs)
        people = np.flatnonzero(~self._absentees()).tolist()
        found, *selections = (each.at(layout, values, people) for each in self._derivatives)
        if selections:
            found = map(Derivatives.given, found, *selections)
        for person, derivatives in zip(people, found, strict=True):
            weight = logs.weights[events.contact_weight[logs.contacts_of(only(person))]].sum()
            weight += logs.weights[events.pair_weight[logs.pairs_of(only(person))]].sum()
            assumed, believed = exchange.quiet_forward[:, person]
            yield (
                person,
                differentiator.likelihood(
                    derivatives,
                    contact_weight=weight,
                    unmatched_weight=network.unmatched_weight[person],
                    quiet_assumed=assumed / publication.quiet_multiple,
                    quiet_believed=believed,
                ),
            )

    def doubts(self) -> list[str]:
        share = max(convergence.unsettled_share for convergence in self._convergence)
        if share <= _UNSETTLED_SHARE:
            return []
        return [f"belief propagation has not settled for {share:.0%} of people, as in dense loops"]

    def risks(self, shared: Curves, own: Iterator[Curves]) -> Floats:
        exchange = self.exchanges[0]
        self.settle(shared, exchange.quiet_multiple, 3 * _SWEEPS_PER_ROUND)
        risks = np.empty(exchange.logs.people)
        for person, curves in enumerate(own):
            logs, inbox, _ = exchange.read(only(person))
            risks[person] = update(logs, curves, inbox, make_tables(curves, logs)).infected[0]
        return risks
