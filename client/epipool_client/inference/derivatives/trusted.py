"""The part of a group's scores that is sound enough to learn from (docs/method.md).

Every transmission's score has a mean of zero by itself, so leaving some out costs information and
adds no bias. What is left out here is where the loops that remain in a group do the most harm.
"""

import numpy as np

from epipool_client.inference.tables import hazard_by_type, infectiousness_levels
from epipool_models.curves import Curves, Floats

# A judgement, checked by `python -m validation groups`.
# More housemates with no phone make a loop of their own, on which no onset fixes anyone's timing.
MOST_UNSEEN_MEMBERS = 2


def usual(weights: Floats) -> Floats:
    """The mean weight of contact over the steps that have any."""
    return np.asarray(weights.sum(axis=-1) / np.maximum(np.count_nonzero(weights, axis=-1), 1))


def type_shares(curves: Curves) -> Floats:
    silent = curves.asymptomatic_share
    return np.outer([1 - silent, silent], infectiousness_levels(curves)[0]).ravel()


def trusted_gradients(gradients: Floats, weights: Floats, phones: int, curves: Curves) -> Floats:
    """A group's gradients, blind to who spreads most. `weights` are of each step's contact.

    Round a loop, one person who infects two is confused with a chain. So each lag's gradient is
    shared among the levels of infectiousness as its transmissions would be. For a member with no
    phone, it is shared between the symptomatic and the asymptomatic too.
    """
    if len(gradients) < 3:
        return gradients
    hazard, (gradients, in_exponent) = hazard_by_type(curves), np.split(gradients, [-1], axis=-1)
    so_far = np.multiply.outer(curves.doses(usual(weights)), hazard.cumsum(axis=0) - hazard / 2)
    waiting = np.exp(-so_far)[:, :, ::-1] * type_shares(curves)
    shape = (*waiting.shape[:-1], 2, -1)
    found, expected = (
        (each * hazard[::-1]).reshape(shape).sum(axis=-1, keepdims=True)
        for each in (gradients.reshape(waiting.shape), waiting)
    )
    for each in (found, expected):
        each[phones:] = each[phones:].sum(axis=-2, keepdims=True)
    shared = waiting.reshape(shape) * found / np.maximum(expected, 1e-300)
    return np.concatenate([shared.reshape(gradients.shape), in_exponent], axis=-1)
