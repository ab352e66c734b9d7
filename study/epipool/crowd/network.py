"""Dealing a table of meetings out to the phones that took part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool.crowd.cliques import find_cliques
from epipool_client.inference.logs import Integers, Log, Logs
from epipool_models.curves import Floats

# A judgement.
# Strangers who met on this many of the last so many steps are really a pair.
_REPEATS, _REPEAT_STEPS = 2, 7


class Clique(NamedTuple):
    """A group. `contact` is `(members, members, steps)`, as indices into `Logs.weights`."""

    members: Integers
    contact: Integers
    home: bool


@dataclass(frozen=True)
class Network:
    """Each contact and each known pair appears twice, once in each person's log.

    Contact within a group is in its clique, and in no log.
    """

    logs: Logs
    contact_other: Integers  # the other person
    contact_mirror: Integers  # the same meeting in their log
    pair_other: Integers
    pair_mirror: Integers
    unmatched_weight: Floats  # for each person: contact with strangers whom they keep meeting
    cliques: Sequence[Clique]
    # Housemates with no phone come last, and each is counted by one phone.
    dependants: Mapping[int, Sequence[int]] = field(default_factory=dict)

    @cached_property
    def phones(self) -> int:
        return self.logs.people - sum(map(len, self.dependants.values()))

    def contact_weights(self) -> Floats:
        """Each person's total."""
        logs, events = self.logs, self.logs.events
        total = np.bincount(
            logs.contact_key // logs.steps, logs.weights[events.contact_weight], logs.people
        ).astype(float)
        np.add.at(total, self.pair_other, logs.weights[events.pair_weight].sum(axis=1))
        for clique in self.cliques:
            total[clique.members] += logs.weights[clique.contact].sum(axis=(1, 2))
        return total


def _cliques(
    pair_ids: Integers, weights: Floats, people: int, homes: Sequence[Sequence[int]]
) -> tuple[list[tuple[Integers, Floats, bool]], NDArray[np.bool_]]:
    """Each group with its weights, and which pairs are in no group."""
    order = np.argsort(-weights.sum(axis=1), kind="stable")
    pairs = [divmod(pair, people) for pair in pair_ids[order].tolist()]
    row = dict(zip(pairs, order.tolist(), strict=True))
    found, left = [], np.ones(len(pairs), dtype=bool)
    for members, taken, home in find_cliques(pairs, homes):
        together = np.zeros((len(members), len(members), weights.shape[1]))
        for a, b in taken:
            first, second = members.index(a), members.index(b)
            together[first, second] = together[second, first] = weights[row[a, b]]
            left[row[a, b]] = False
        found.append((np.array(members), together, home))
    return found, left


def _both_ways(
    low: Integers, high: Integers, step: Integers
) -> tuple[Integers, Integers, Integers, Integers]:
    """Rows sorted by owner and step: each one's source row, owner, other person and mirror."""
    owner, other = np.concatenate([low, high]), np.concatenate([high, low])
    order = np.lexsort((other, np.tile(step, 2), owner))
    mirror = np.roll(np.argsort(order), len(low))[order]
    return order % max(len(low), 1), owner[order], other[order], mirror


def connect(
    own: Sequence[Log],
    step: Integers,
    a: Integers,
    b: Integers,
    weight: Floats,
    known: NDArray[np.bool_],
    homes: Sequence[Sequence[int]] = (),
) -> Network:
    """Add the meetings to each person's `own` evidence.

    Meetings of one pair on one step share a key, so they count as one of their summed weight. A
    pair that is known at any of its meetings is bundled at all of them. People who are all
    known to each other form a group, as do the members of each of `homes`.
    """
    people, steps = len(own), own[0].steps
    pair_id = np.minimum(a, b) * people + np.maximum(a, b)
    known_ids = np.unique(pair_id[known])
    meeting, merged = np.unique(pair_id * steps + step, return_inverse=True)
    weight = np.bincount(merged, weight, len(meeting)).astype(float)
    pair_id, step = np.divmod(meeting, steps)
    bundled = np.isin(pair_id, known_ids)

    pair_weights = np.zeros((len(known_ids), steps))
    pair_weights[np.searchsorted(known_ids, pair_id[bundled]), step[bundled]] = weight[bundled]
    all_weights = np.unique(pair_weights)
    cliques, left = _cliques(known_ids, pair_weights, people, homes)
    known_ids, pair_weights = known_ids[left], pair_weights[left]
    pair_row, pair_owner, pair_other, pair_mirror = _both_ways(
        *np.divmod(known_ids, people), np.zeros_like(known_ids)
    )

    pair_id, step, weight = pair_id[~bundled], step[~bundled], weight[~bundled]
    repeated = np.zeros(len(step), dtype=bool)
    repeated[_REPEATS:] = (pair_id[_REPEATS:] == pair_id[:-_REPEATS]) & (
        step[_REPEATS:] - step[:-_REPEATS] <= _REPEAT_STEPS
    )
    row, owner, other, mirror = _both_ways(*np.divmod(pair_id, people), step)

    bounds = np.arange(1, people)
    logs = [
        replace(
            log,
            contact_steps=step[mine],
            contact_weights=weight[mine],
            pair_weights=pair_weights[pairs],
        )
        for log, mine, pairs in zip(
            own,
            np.split(row, np.searchsorted(owner, bounds)),
            np.split(pair_row, np.searchsorted(pair_owner, bounds)),
            strict=True,
        )
    ]
    unmatched = np.bincount(owner, (weight * repeated)[row], people).astype(float)
    batch = Logs.of(logs, all_weights)
    indexed = [
        Clique(members, np.searchsorted(batch.weights, together), home)
        for members, together, home in cliques
    ]
    return Network(batch, other, mirror, pair_other, pair_mirror, unmatched, indexed)
