"""Dealing a table of meetings out to the phones that took part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from epipool_client.inference.logs import Integers, Log, Logs
from epipool_models.curves import Floats

# Strangers who met on this many of the last so many steps are really a pair.
_REPEATS, _REPEAT_STEPS = 2, 7


@dataclass(frozen=True)
class Network:
    """Each contact and each known pair appears twice, once in each person's log."""

    logs: Logs
    contact_other: Integers  # the other person
    contact_mirror: Integers  # the same meeting in their log
    pair_other: Integers
    pair_mirror: Integers
    unmatched_weight: Floats  # for each person: contact with strangers whom they keep meeting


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
) -> Network:
    """Add the meetings to each person's `own` evidence.

    Meetings of one pair on one step share a key, so they count as one of their summed weight. A
    pair that is known at any of its meetings is bundled at all of them.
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
    return Network(Logs.of(logs), other, mirror, pair_other, pair_mirror, unmatched)
