"""Belief propagation on a scenario, with its fixed curves."""

import sys
from typing import Any

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.errors import InputError
from epipool.scenarios.scenario import Scenario
from epipool_client.inference.beliefs import ImpossibleEvidence, infectiousness, update
from epipool_client.inference.messages import transmission_probability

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


def infer(scenario: Scenario) -> dict[str, Any]:
    """Each person's posterior, and that of each transmission."""
    exchange = settled_exchange(scenario)
    network, ids = exchange.network, [person.id for person in scenario.people]
    logs, inbox, _ = exchange.read(slice(0, len(ids)))
    beliefs = update(logs, exchange.curves, inbox)
    people = {
        person: {"infected": infected, "exposure_day": exposure, "infectiousness": infectious}
        for person, infected, exposure, infectious in zip(
            ids,
            beliefs.infected.tolist(),
            beliefs.exposure.tolist(),
            infectiousness(beliefs, exchange.tables).tolist(),
            strict=True,
        )
    }
    mirror = network.contact_mirror
    chance = transmission_probability(inbox.forward[mirror], inbox.backward)
    found = [
        *zip(
            logs.events.contact_step,
            network.contact_other[mirror],
            network.contact_other,
            chance,
            strict=True,
        )
    ]
    for pair, day in np.argwhere(logs.events.pair_weight):
        source = network.pair_other[network.pair_mirror[pair]]
        found.append((day, source, network.pair_other[pair], beliefs.pair_transmission[pair, day]))
    transmissions = [
        {"day": int(day), "from": ids[source], "to": ids[target], "probability": float(probability)}
        for day, source, target, probability in sorted(found)
    ]
    return {"people": people, "transmissions": transmissions}
