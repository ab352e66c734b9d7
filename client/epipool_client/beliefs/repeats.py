"""Meetings with strangers that look like one person, and what a user's confirmation does.

Tang (2020) proposes this at the end of section 5.1.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph, first_transmission
from epipool_client.formats.daily_keys import DAY_SECONDS
from epipool_client.formats.letters import GRADIENTS
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.log.state import Mail, Sighting
from epipool_models.curves import Floats

# These are all judgements, and none is fitted to data.
_SLOT_SECONDS = 1800
_SLOTS = DAY_SECONDS // _SLOT_SECONDS
_ROUTINE_DAYS = 3
# Half hours are judged alone, and in stretches of this many, which shows long company sooner.
_STRETCH = 6
# The most chance that people who turn up at random could have of seeming so regular.
_ROUTINE_CHANCE = 1e-3
_SAME_TIME_SECONDS = 3600
# Payloads that say less than this are all alike, and bundling them would change nothing.
_LEAST_INFECTIOUS = 0.05
_LEAST_OVERLAP = 0.8


def _slots(sighting: Sighting) -> range:
    """Counted from 1970. An app may log hours of company as one sighting."""
    first = sighting.time // _SLOT_SECONDS
    return range(first, first + max(int(sighting.duration // _SLOT_SECONDS), 1))


@cache
def _telling(trials: int, count: int) -> int:
    """In how many of the trials a Poisson number would seldom be `count`, whatever its mean."""
    chance = math.exp(count * math.log(count) - count - math.lgamma(count + 1))
    hits = np.arange(trials + 1)
    ratios = (trials - hits[:-1]) / hits[1:] * chance / (1 - chance)
    masses = np.exp(trials * math.log1p(-chance) + np.append(0, np.log(ratios).cumsum()))
    return int(np.sum(masses[::-1].cumsum()[::-1] > _ROUTINE_CHANCE))


def _routine_share(graph: LocalGraph) -> Floats:
    """For each contact, the share of the company at its time of day that is always there.

    The number of strangers in a half hour varies by chance, however busy the hour. The same people
    give the same number of identifiers, from day to day and from one half hour to the next.
    """
    heard = [
        {(slot, s.identifier) for s in c.sightings for slot in _slots(s)} for c in graph.contacts
    ]
    rows = np.repeat(np.arange(len(heard)), list(map(len, heard)))
    slots = np.array([slot for own in heard for slot, _ in own]) - graph.contacts[0].day * _SLOTS
    days = slots.max() // _SLOTS + 1
    company = np.bincount(slots, minlength=days * _SLOTS).reshape(days, _SLOTS)

    regulars = np.zeros(_SLOTS)
    for count in np.unique(company[company > 0]).tolist():
        hits = np.sum(company == count, axis=0)
        stretch = sum(np.roll(hits, shift - _STRETCH // 2) for shift in range(_STRETCH))
        alone, with_others = _telling(days, count), _telling(days * _STRETCH, count)
        regulars[(hits >= _ROUTINE_DAYS) & ((hits >= alone) | (stretch >= with_others))] = count
    share = np.minimum(regulars / np.maximum(company, 1), 1).ravel()[slots]
    return np.bincount(rows, share) / np.bincount(rows)


def _alike(graph: LocalGraph, earlier: int, later: int) -> bool:
    """Met at one time of day, and with payloads that tell of the same onset."""
    first, second = graph.contacts[earlier], graph.contacts[later]
    apart = (second.sightings[0].time - first.sightings[0].time) % DAY_SECONDS
    if first.day == second.day or min(apart, DAY_SECONDS - apart) > _SAME_TIME_SECONDS:
        return False
    shift = (second.day - first.day) * graph.shared.types
    before, after = graph.sources.infectious[[earlier, later], :-1]
    overlap = np.minimum(before[shift:], after[:-shift]).sum()
    return bool(overlap >= _LEAST_OVERLAP * min(before.sum(), after.sum()))


def lookalikes(graph: LocalGraph) -> list[list[int]]:
    """Groups of contacts, each on a different day, that may be one person who has news."""
    groups: list[list[int]] = []
    for row, contact in enumerate(graph.contacts):
        if contact.key and 1 - graph.sources.infectious[row, -1] >= _LEAST_INFECTIOUS:
            group = next((group for group in groups if _alike(graph, group[-1], row)), None)
            if group is None:
                groups.append([row])
            else:
                group.append(row)
    return [group for group in groups if len(group) > 1]


def confirmed(graph: LocalGraph, mail: Mail) -> list[list[int]]:
    groups = (
        [row for row, contact in enumerate(graph.contacts) if contact.key in keys]
        for keys in mail.same_person
    )
    return [group for group in groups if len(group) > 1]


def repeated_weight(graph: LocalGraph, mail: Mail) -> float:
    """The contact with strangers whom the phone seems to keep meeting."""
    if not graph.contacts:
        return 0.0
    share = _routine_share(graph)
    for group in (*lookalikes(graph), *confirmed(graph, mail)):
        share[group] = 1
    return float(graph.weights @ share)


def _as_pair(graph: LocalGraph, group: Sequence[int]) -> tuple[Floats, Floats, Floats]:
    """Weights, forward and backward on the grid, as if the stranger had sent a pair message."""
    events, types = graph.logs.events, graph.shared.types
    transmission = graph.tables.transmission
    weights, spared = np.zeros(graph.log.steps), np.ones(graph.log.steps)
    backward = np.ones(graph.log.steps)
    # By the stranger's state on the latest day: the chance of not having transmitted to us yet.
    survived, last_step = np.ones(transmission.shape[1]), events.contact_step[group[0]]
    for row in group:
        step, chance = events.contact_step[row], transmission[events.contact_weight[row]]
        survived = np.append(survived, np.ones((step - last_step) * types))[-len(chance) :]
        belief = graph.sources.infectious[row]
        waiting = belief[:-1] / (1 + (graph.sources.echo[row] - 1) * chance) * survived
        spared[step] *= 1 - waiting @ chance / max(waiting.sum() + belief[-1], 1e-300)
        weights[step] += graph.weights[row]
        backward[step] = graph.inbox.backward[row]
        survived, last_step = survived * (1 - chance), step
    return weights, first_transmission(1 - spared), backward


def bundle(graph: LocalGraph, groups: Sequence[Sequence[int]]) -> LocalGraph:
    """The graph with each group as one more partner, after those that it names.

    Their phone has agreed to nothing, and still treats each meeting apart. So this graph is only
    for the user's own risk: what is published and pooled comes from the other.
    """
    if not groups:
        return graph
    weights, forward, backward = np.stack([_as_pair(graph, group) for group in groups], axis=1)
    rest = sorted(set(range(len(graph.contacts))).difference(*groups))
    inbox, sources = graph.inbox, graph.sources
    return replace(
        graph,
        contacts=[graph.contacts[row] for row in rest],
        log=replace(
            graph.log,
            contact_steps=graph.logs.events.contact_step[rest],
            contact_weights=graph.weights[rest],
            pair_weights=np.vstack([graph.pair_weights, weights]),
        ),
        outside=Inbox(
            inbox.forward[rest],
            inbox.backward[rest],
            np.vstack([inbox.pair_forward, forward]),
            np.vstack([inbox.pair_backward, backward]),
        ),
        sources=Sources(sources.infectious[rest], np.arange(len(rest)), sources.echo[rest]),
        pair_gradients=np.vstack([graph.pair_gradients, np.zeros((*weights.shape, GRADIENTS))]),
    )
