"""Belief propagation on a scenario, with its fixed curves."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from epipool.crowd.exchange import Chunk, Exchange, Received
from epipool.errors import InputError
from epipool.scenarios.scenario import Scenario
from epipool_client.inference.beliefs import Beliefs, ImpossibleEvidence, infectiousness, update
from epipool_client.inference.expectations import expect
from epipool_client.inference.groups import TransmissionMarginals
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import Inbox, transmission_probability

_TOLERANCE = 1e-7  # payloads are single precision
_MAX_SWEEPS = 500


def settled_exchange(scenario: Scenario) -> Exchange:
    exchange = Exchange(scenario.network(), scenario.curves())
    try:
        convergence = exchange.settle(_TOLERANCE, _MAX_SWEEPS)
    except ImpossibleEvidence as error:
        raise InputError(f"people.{error.person}: {error}") from None
    if convergence.largest_change > 1e-5:
        print(
            f"warning: the messages did not settle; beliefs still move by "
            f"{convergence.largest_change:.2g}. Listing repeated contacts as known_pairs helps.",
            file=sys.stderr,
        )
    return exchange


def marginals_in(
    exchange: Exchange, block: Chunk, heard: Received, beliefs: Beliefs
) -> Iterator[tuple[int, Integers, TransmissionMarginals]]:
    """For each member of the block's groups: who they are, the other members, and the marginals."""
    for (index, rows), solution in zip(block.cliques, heard.solutions, strict=True):
        members, contact, _ = exchange.network.cliques[index]
        for row, person in enumerate(members.tolist()):
            marginals = TransmissionMarginals.of(
                row,
                contact,
                solution.edges,
                beliefs.infectious[rows],
                exchange.logs,
                exchange.tables,
            )
            yield person, np.delete(members, row), marginals


def standing_of(exchange: Exchange, person: int) -> tuple[Logs, Inbox, TransmissionMarginals]:
    """One person's log, all their messages, and the other members of their groups."""
    logs, inbox, _ = exchange.read(np.array([person]))
    parts = []
    for block in (block for block in exchange.blocks if person in block.people):
        heard = exchange.listen(block, traced=True)
        inbox = heard.inbox.part(heard.logs, np.flatnonzero(block.people == person))
        beliefs = update(heard.logs, exchange.curves, heard.inbox, exchange.tables)
        parts += [
            each for who, _, each in marginals_in(exchange, block, heard, beliefs) if who == person
        ]
    return logs, inbox, TransmissionMarginals.joined(parts, logs.steps)


def infer(scenario: Scenario) -> dict[str, Any]:
    """Each person's posterior, and that of each transmission."""
    exchange = settled_exchange(scenario)
    network, ids = exchange.network, [person.id for person in scenario.people]
    everyone = np.arange(len(ids))
    forward = exchange.read(everyone)[1].forward
    people = {}
    chances: dict[tuple[Any, ...], float] = {}
    for block in exchange.blocks:
        heard = logs, inbox, sources, *_ = exchange.listen(block, traced=True)
        beliefs = update(logs, exchange.curves, inbox, exchange.tables)
        infectious = infectiousness(beliefs, exchange.tables)
        for row, person in enumerate(block.people.tolist()):
            people[person] = {
                "infected": beliefs.infected[row].item(),
                "exposure_day": beliefs.exposure[row].tolist(),
                "infectiousness": infectious[row].tolist(),
            }
        contacts = network.logs.contacts_of(block.people)
        mirror = network.contact_mirror[contacts]
        meetings = zip(
            logs.events.contact_step,
            network.contact_other[mirror],
            network.contact_other[contacts],
            strict=True,
        )
        sent = transmission_probability(forward[mirror], inbox.backward)
        chances.update(zip(meetings, sent, strict=True))
        pairs = network.logs.pairs_of(block.people)
        doses = expect(logs, exchange.curves, inbox, sources, exchange.tables).pairs.doses
        for row, day in np.argwhere(logs.events.pair_weight):
            source = network.pair_other[network.pair_mirror[pairs[row]]]
            chances[day, source, network.pair_other[pairs[row]]] = doses[row, day]
        for person, others, marginals in marginals_in(exchange, block, heard, beliefs):
            for row, day in np.argwhere(marginals.weights):
                chances[day, person, others[row]] = marginals.doses[row, day]
    transmissions = [
        {"day": int(day), "from": ids[source], "to": ids[target], "probability": float(chance)}
        for (day, source, target), chance in sorted(chances.items())
    ]
    return {
        "people": {ids[row]: people[row] for row in sorted(people)},
        "transmissions": transmissions,
    }
