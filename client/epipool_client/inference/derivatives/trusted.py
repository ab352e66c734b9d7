"""The part of a group's scores that is sound enough to learn from (docs/method.md).

Every transmission's score has a mean of zero by itself, so leaving some out costs information and
adds no bias. What is left out here is where the loops that remain in a group do the most harm.
"""

import numpy as np

from epipool_client.inference.derivatives.events import RATE_BLOCKS
from epipool_client.inference.derivatives.hazard import SHEDDING_BLOCKS
from epipool_client.inference.tables import hazard_by_type, infectiousness_levels
from epipool_models.curves import Curves, Floats
from epipool_models.quadratic.layout import UNSEEN, Layout

# More housemates with no phone make a loop of their own, on which no onset fixes anyone's timing.
MOST_UNSEEN_MEMBERS = 2

# Fitted to the mean score of shedding in households of three and four, with two diseases, against
# that of housemates who are only paired. `python -m validation groups` checks it on others.
_HARM_OF_A_RING = 1.5


def _usual(weights: Floats) -> Floats:
    return np.asarray(weights.sum(axis=-1) / np.maximum(np.count_nonzero(weights, axis=-1), 1))


def _type_shares(curves: Curves) -> Floats:
    silent = curves.asymptomatic_share
    return np.asarray(np.kron([1 - silent, silent], infectiousness_levels(curves)[0]))


def chance_of_passing(daily_weights: Floats, curves: Curves) -> Floats:
    """That a case infects someone whom they meet every day."""
    doses = np.multiply.outer(daily_weights, hazard_by_type(curves).sum(axis=0))
    return np.asarray(-np.expm1(-doses) @ _type_shares(curves))


def looped_shares(weights: Floats, phones: int, curves: Curves) -> Floats:
    """How much of each member's infection counts as evidence from loops.

    What error is left in a group goes with the chance of a ring of three whom no onset dates.
    """
    if len(weights) - phones > MOST_UNSEEN_MEMBERS:
        return np.zeros(len(weights))
    undated = 1 - (1 - curves.asymptomatic_share) * phones / len(weights)
    links = undated * chance_of_passing(_usual(weights), curves)
    return np.asarray(np.minimum(_HARM_OF_A_RING * np.vecdot(links @ links, links) / 2, 1))


def trusted_slopes(slopes: Floats, weights: Floats, phones: int, curves: Curves) -> Floats:
    """A group's `Ties.slopes`, blind to who spreads most. `weights` are of each step's contact.

    Round a loop, one person who infects two is confused with a chain. So each lag's slope is shared
    among the levels of infectiousness as its transmissions would be. For a member with no phone, it
    is shared between the symptomatic and the asymptomatic too.
    """
    if len(slopes) < 3:
        return slopes
    hazard = hazard_by_type(curves)
    so_far = np.multiply.outer(_usual(weights), hazard.cumsum(axis=0) - hazard / 2)
    waiting = np.exp(-so_far)[:, :, ::-1] * _type_shares(curves)
    shape = (*waiting.shape[:-1], 2, -1)
    found, expected = (
        (each * hazard[::-1]).reshape(shape).sum(axis=-1, keepdims=True)
        for each in (slopes.reshape(waiting.shape), waiting)
    )
    for each in (found, expected):
        each[phones:] = each[phones:].sum(axis=-2, keepdims=True)
    shared = waiting.reshape(shape) * found / np.maximum(expected, 1e-300)
    return np.asarray(shared.reshape(slopes.shape))


def about_the_illness(layout: Layout) -> Floats:
    """1 for each coordinate of an illness's own course, and 0 for those of its spread."""
    kept = np.ones(layout.dimension)
    for name in (*SHEDDING_BLOCKS, *RATE_BLOCKS, UNSEEN):
        kept[layout.blocks[name].coordinates] = 0
    return kept
