"""What a phone believes about its owner, in terms that an app can show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph
from epipool_client.beliefs.repeats import bundle
from epipool_client.formats.daily_keys import date_of
from epipool_client.inference.beliefs import infectiousness
from epipool_client.inference.generic_test import GENERIC


@dataclass(frozen=True)
class Transmission:
    """One day's contact with one person, and the chance of a transmission each way.

    A transmission is a dose that would infect someone susceptible. From someone met on several
    days, `inward` is the chance that this day's was the first.

    sightings: the ids behind a contact with a stranger.
    partner: the name, for a contact with a partner or with a housemate whom this phone added.
    group: the name, for a contact with one of a group. `inward` is then the chance that this
        day's dose was the one that infected.
    """

    date: date
    weight: float
    inward: float
    outward: float
    sightings: tuple[int, ...] = ()
    partner: str | None = None
    group: str | None = None


@dataclass(frozen=True)
class Risk:
    """Probabilities, given everything that the phone has heard. Dates are the owner's, to today.

    infected: of an infection that still protects, or is still to show.
    exposure: of having been infected on each date; if twice, for the second time.
    infectiousness: that a contact of weight 1 on each date would have transmitted.
    ignored_kinds: kinds of test that are recorded but left out, as they cannot date this infection.
    generic_kinds: those that the model lacks, and that count as a generic test.
    housemates: `infected`, for each one with no phone whom this phone added.
    round: the publication whose curves were used.
    updated: when the phone last heard all the news of its contacts, if it ever has.
    """

    infected: float
    exposure: dict[date, float]
    infectiousness: dict[date, float]
    transmissions: tuple[Transmission, ...]
    ignored_kinds: tuple[str, ...]
    round: int
    generic_kinds: tuple[str, ...] = ()
    housemates: Mapping[str, float] = field(default_factory=dict)
    updated: datetime | None = field(default=None, compare=False)


def assess(
    apart: LocalGraph, groups: Sequence[Sequence[int]], kinds: Mapping[str, str | None]
) -> Risk:
    """`groups` are the contacts that the user says are one person.

    `kinds` gives what each recorded kind of test counts as.
    """
    graph = bundle(apart, groups)
    beliefs, inbox = graph.beliefs, graph.inbox
    dates = [date_of(day) for day in range(graph.first_day, graph.today + 1)]
    found = [
        Transmission(date_of(c.day), c.weight, inward, outward, tuple(s.id for s in c.sightings))
        for c, inward, outward in zip(
            graph.contacts, *(each.tolist() for each in graph.transmissions()), strict=True
        )
    ]
    # The pair's normaliser: no transmission, or a first one in either direction.
    both_ways = 1 + np.sum(
        inbox.pair_forward * (beliefs.pair_backward - 1)
        + beliefs.pair_forward * (inbox.pair_backward - 1),
        axis=1,
        keepdims=True,
    )
    first = np.clip(
        inbox.pair_forward * beliefs.pair_backward / np.maximum(both_ways, 1e-300), 0, 1
    )
    named = len(graph.partners)
    for row, step in np.argwhere(graph.pair_weights).tolist():
        contacts = [apart.contacts[at] for at in groups[row - named]] if row >= named else []
        found.append(
            Transmission(
                dates[step],
                graph.pair_weights[row, step].item(),
                first[row, step].item(),
                graph.expectations.pairs.doses[row, step].item(),
                tuple(
                    s.id for c in contacts if c.day - graph.first_day == step for s in c.sightings
                ),
                graph.partners[row] if row < named else None,
            )
        )
    housemates: dict[str, float] = {}
    for solved in graph.solved_groups:
        roster, marginals = solved.roster, solved.marginals
        names = {row - 1: name for name, row in roster.housemates.items()}
        housemates |= {name: float(solved.beliefs.infected[row + 1]) for row, name in names.items()}
        for row, step in np.argwhere(marginals.weights).tolist():
            weight, _, inward, outward = (each[row, step].item() for each in marginals)
            found.append(
                Transmission(dates[step], weight, inward, outward, (), names.get(row), roster.name)
            )
    infectious = infectiousness(beliefs, graph.tables)
    return Risk(
        beliefs.infected.item(),
        dict(zip(dates, beliefs.exposure[0].tolist(), strict=True)),
        dict(zip(dates, infectious[0].tolist(), strict=True)),
        tuple(sorted(found, key=lambda each: each.date)),
        tuple(name for name, kind in kinds.items() if kind is None),
        graph.shared.round,
        tuple(name for name, kind in kinds.items() if kind == GENERIC),
        housemates,
    )
