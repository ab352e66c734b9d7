"""The likelihood of each phone in a network, from the messages that it holds."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epipool.crowd.exchange import Chunk, Exchange, in_parallel
from epipool.crowd.loops import rings_among_pairs
from epipool_client.inference import routes
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.derivatives.message import (
    Assembler,
    ContactScores,
    GroupScores,
    Membership,
    PersonScores,
)
from epipool_client.inference.derivatives.scores import Scores
from epipool_client.inference.expectations import expect
from epipool_models.curves import Floats
from epipool_models.quadratic.calibration import CALIBRATION
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class _Traced(NamedTuple):
    """One block's people and groups."""

    scores: Scores
    exposure: Floats
    routes: Floats
    groups: list[GroupScores]

    def given(self, selection: "_Traced") -> "_Traced":
        """Conditional on the events for which people were enrolled."""
        return self._replace(
            scores=Scores(*map(np.subtract, self.scores, selection.scores)),
            groups=[
                GroupScores(own.value - given.value, own.sent - given.sent, own.infected)
                for own, given in zip(self.groups, selection.groups, strict=True)
            ],
        )


def _trace(
    exchange: Exchange,
    assembler: Assembler,
    block: Chunk,
    force_gradient: Floats,
    checked: ArrayLike,
) -> _Traced:
    logs, inbox, sources, solutions, local = exchange.listen(block, traced=True)
    with exchange.blaming(block.people):
        found = expect(logs, exchange.curves, inbox, sources, exchange.tables, local)
    return _Traced(
        assembler.scores(logs, inbox, found, exchange.told(block.people), force_gradient, checked),
        found.exposure,
        routes.by_route(logs, exchange.curves, inbox, found),
        [GroupScores.of(solution) for solution in solutions],
    )


class NetworkDerivatives:
    """`enrolment` is the same network with only the evidence for which people were enrolled.

    `force_gradient` is as for `Scorer.scores`, where the logs have any force of infection.
    Unless `checked`, the messages leave out the check of fit.
    """

    def __init__(
        self,
        layout: Layout,
        values: Floats,
        exchange: Exchange,
        enrolment: Exchange | None = None,
        force_gradient: Floats | None = None,
        checked: bool = True,
    ) -> None:
        force_gradient = (
            np.zeros((exchange.logs.steps, layout.shedding.steps))
            if force_gradient is None
            else force_gradient
        )
        self._network, self._logs = exchange.network, exchange.logs
        self._assembler = assembler = Assembler(layout, values, exchange.tables.types)
        people, (size, hazards) = self._logs.people, assembler.hazard_jacobian.shape
        self._value, self._own = np.zeros(people), np.zeros((people, layout.value_count))
        self._sent = np.zeros((people, hazards))
        self._calibration = np.zeros((people, len(CALIBRATION)))
        self._pairs = np.zeros((len(self._network.pair_mirror), size))
        self._strangers: dict[int, ContactScores] = {}
        self._memberships: dict[int, list[Membership]] = defaultdict(list)
        self._rings = rings_among_pairs(self._network, exchange.curves)
        self.exposure = np.zeros((people, self._logs.steps))
        self._routes = np.zeros((people, 3))

        def trace(block: Chunk) -> _Traced:
            if not enrolment:
                return _trace(exchange, assembler, block, force_gradient, checked)
            # Nothing predicts an onset for which someone was enrolled.
            others = enrolment.logs.observations.never_weight[block.people] > 0
            traced = _trace(exchange, assembler, block, force_gradient, others & checked)
            return traced.given(_trace(enrolment, assembler, block, force_gradient, False))

        for wave in exchange.waves:
            for block, traced in zip(wave, in_parallel(trace, wave), strict=True):
                self._keep(block, traced)

    def _keep(self, block: Chunk, traced: _Traced) -> None:
        people, scores = block.people, traced.scores
        self._value[people], self._own[people], self._sent[people] = scores[:3]
        self._calibration[people] = scores.calibration
        self._pairs[self._logs.pairs_of(people)] = scores.pairs
        self.exposure[people], self._routes[people] = traced.exposure, traced.routes
        start = self._logs.events.contact_start
        ends = (start[people + 1] - start[people]).cumsum()
        by_person = map(ContactScores.of, np.split(scores.strangers, ends[:-1]))
        self._strangers.update(zip(people.tolist(), by_person, strict=True))
        for (index, rows), group in zip(block.cliques, traced.groups, strict=True):
            members, contact, home = self._network.cliques[index]
            weights, phones = (
                self._logs.weights[contact],
                int(np.sum(members < self._network.phones)),
            )
            places = self._assembler.memberships(group, scores.own[rows], weights, phones, home)
            for person, place in zip(members.tolist(), places, strict=True):
                self._memberships[person].append(place)

    def _person(self, person: int) -> PersonScores:
        groups = self._memberships.get(person, ())
        return PersonScores(
            self._value[person],
            self._own[person],
            self._sent[person],
            self._calibration[person],
            groups,
        )

    def likelihood(self, person: int, **tallies: float) -> Likelihood:
        pairs = np.arange(*self._logs.events.pair_start[person : person + 2])
        contacts = self._strangers[person]
        if len(pairs):
            both_ways = self._pairs[pairs] + self._pairs[self._network.pair_mirror[pairs]]
            contacts = contacts.joined(ContactScores.of(both_ways))
        try:
            return self._assembler.message(
                self._person(person),
                [*map(self._person, self._network.dependants.get(person, ()))],
                contacts,
                self.exposure[person].sum(),
                self._routes[person],
                self._rings[person],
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
