"""The likelihood of each phone in a network, from the messages that it holds."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from epipool.crowd.exchange import Block, Exchange, in_parallel
from epipool.crowd.loops import looped_by_pairs
from epipool_client.inference import routes
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.derivatives.curvature import Expander, Membership, Outside, Own
from epipool_client.inference.derivatives.scores import Scores
from epipool_client.inference.derivatives.trusted import looped_shares, trusted_slopes
from epipool_client.inference.expectations import expect
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class _Traced(NamedTuple):
    """One block's people and groups."""

    scores: Scores
    exposure: Floats
    routes: Floats
    slopes: list[Floats]
    log_normalisers: list[float]
    infecting: list[Floats]

    def given(self, selection: "_Traced") -> "_Traced":
        """Conditional on the events for which people were enrolled."""

        def less(ours: Any, theirs: Any) -> list[Any]:
            return [a - b for a, b in zip(ours, theirs, strict=True)]

        return self._replace(
            scores=Scores(*less(self.scores, selection.scores)),
            slopes=less(self.slopes, selection.slopes),
            log_normalisers=less(self.log_normalisers, selection.log_normalisers),
        )


def _trace(exchange: Exchange, expander: Expander, block: Block, tilt: Floats) -> _Traced:
    logs, inbox, sources, solutions = exchange.listen(block, traced=True)
    with exchange.blaming(block.people):
        found = expect(logs, exchange.curves, inbox, sources, exchange.tables)
    return _Traced(
        expander.scores(logs, inbox, found, exchange.told(block.people), tilt),
        found.exposure,
        routes.by_route(logs, exchange.curves, inbox, found),
        [solution.ties.slopes for solution in solutions],
        [solution.log_normaliser for solution in solutions],
        [solution.ties.infecting.sum(axis=(1, 2)) for solution in solutions],
    )


class NetworkDerivatives:
    """`enrolment` is the same network with only the evidence for which people were enrolled.

    `tilt` is as for `Scorer.scores`, where the logs have any pressure.
    """

    def __init__(
        self,
        layout: Layout,
        values: Floats,
        exchange: Exchange,
        enrolment: Exchange | None = None,
        tilt: Floats | None = None,
    ) -> None:
        tilt = np.zeros((exchange.logs.steps, layout.shedding.steps)) if tilt is None else tilt
        self._network, self._logs, self._curves = exchange.network, exchange.logs, exchange.curves
        self._expander = expander = Expander(layout, values, exchange.tables.types)
        people, (size, hazards) = self._logs.people, expander.hazard_slopes.shape
        self._value, self._own = np.zeros(people), np.zeros((people, layout.value_count))
        self._sent = np.zeros((people, hazards))
        self._pairs = np.zeros((len(self._network.pair_mirror), size))
        self._strangers: dict[int, Outside] = {}
        self._memberships: dict[int, list[Membership]] = defaultdict(list)
        self._in_groups: dict[int, list[tuple[float, Floats]]] = defaultdict(list)
        self._looped = looped_by_pairs(self._network, self._curves)
        self.exposure = np.zeros((people, self._logs.steps))
        self._routes, self._through_groups = np.zeros((people, 3)), np.zeros((people, 2))

        def trace(block: Block) -> _Traced:
            traced = _trace(exchange, expander, block, tilt)
            return traced.given(_trace(enrolment, expander, block, tilt)) if enrolment else traced

        for wave in exchange.waves:
            for block, traced in zip(wave, in_parallel(trace, wave), strict=True):
                self._keep(block, traced)

    def _keep(self, block: Block, traced: _Traced) -> None:
        people, scores = block.people, traced.scores
        self._value[people], self._own[people], self._sent[people] = scores[:3]
        self._pairs[self._logs.pairs_of(people)] = scores.pairs
        self.exposure[people], self._routes[people] = traced.exposure, traced.routes
        start = self._logs.events.contact_start
        ends = (start[people + 1] - start[people]).cumsum()
        by_person = map(Outside.of, np.split(scores.strangers, ends[:-1]))
        self._strangers.update(zip(people.tolist(), by_person, strict=True))
        for place, (index, rows) in enumerate(block.cliques):
            clique = self._network.cliques[index]
            weights = self._logs.weights[clique.contact]
            phones = int(np.sum(clique.members < self._network.phones))
            slopes = trusted_slopes(traced.slopes[place], weights, phones, self._curves)
            self._looped[clique.members] += looped_shares(weights, phones, self._curves)
            memberships = self._expander.memberships(scores.own[rows], slopes, phones)
            value = traced.log_normalisers[place] / len(clique.members)
            for row, person in enumerate(clique.members.tolist()):
                self._memberships[person].append(memberships[row])
                self._in_groups[person].append((value, slopes[row].sum(axis=0)))
            self._through_groups[clique.members, int(clique.home)] += traced.infecting[place]

    def _counted(self, person: int) -> Own:
        people = [person, *self._network.dependants.get(person, ())]
        in_groups = [each for member in people for each in self._in_groups.get(member, ())]
        return Own(
            self._value[people].sum() + sum(value for value, _ in in_groups),
            self._own[people].sum(axis=0),
            self._sent[people].sum(axis=0) + sum(sent for _, sent in in_groups),
        )

    def likelihood(self, person: int, **tallies: float) -> Likelihood:
        pairs = np.arange(*self._logs.events.pair_start[person : person + 2])
        outside = self._strangers[person]
        if len(pairs):
            both_ways = self._pairs[pairs] + self._pairs[self._network.pair_mirror[pairs]]
            outside = outside.joined(Outside.of(both_ways))
        infected, (elsewhere, at_home) = self.exposure[person].sum(), self._through_groups[person]
        try:
            return self._expander.likelihood(
                self._counted(person),
                self._own[person],
                outside,
                self._memberships.get(person, ()),
                phones=1,
                looped_infections=infected * min(self._looped[person], 1),
                **routes.route_tallies(infected, at_home, self._routes[person] + [elsewhere, 0, 0]),
                **tallies,
            )
        except ValueError as error:
            whose = "their household's or group's" if person in self._memberships else "their"
            raise ImpossibleEvidence(
                person,
                f"{error}, most likely because {whose} onsets and tests are all but impossible "
                "under the model; check their dates and the weights of their contacts, or widen "
                "the priors",
            ) from None

    def __iter__(self) -> Iterator[Likelihood]:
        return map(self.likelihood, range(self._network.phones))
