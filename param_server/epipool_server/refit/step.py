"""Where phones expand their likelihoods next."""

import math
from typing import NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_server.refit.surface import Surface

_BROAD = 0.1  # the summed variance of the incubation curve's roots; the prior's is about 0.4
_LEAST_POWER = 1 / 3
_LEAST_DAMPING = 0.1
_MOST_GROWTH = 1.3  # of the damping, in one round
_NEAR = 0.5  # standard errors; from this near, a longer step would only follow noise faster


class Step(NamedTuple):
    """`pull` runs from a round's expansion to its posterior, in coordinates.

    `damping` is the share of it that was taken, and `alignment` the cosine of its angle with the
    pull before.
    """

    damping: float
    alignment: float
    pull: list[float]


def centre_of(layout: Layout, draws: Floats) -> Floats:
    """The values whose roots are the draws' mean: a plain mean would follow their long tails.

    Incubation takes a power mean. While the posterior is broad that is the plain mean, so that no
    case is a surprise to it. As it narrows the power falls, which keeps nearer a typical draw's
    tail: a heavier one makes the rare long cases count for too little.
    """
    roots, incubation = layout.roots(draws), layout.blocks["incubation"].values
    power = 2 * np.clip(roots[:, incubation].var(axis=0).sum() / _BROAD, _LEAST_POWER, 1)
    centre = roots.mean(axis=0)
    centre[incubation] = np.mean(roots[:, incubation] ** power, axis=0) ** (1 / power)
    return layout.values(centre)


def next_step(most: float, last: Step | None, surface: Surface, pull: Floats) -> Step:
    """Take the share of `pull` that would have left nothing of the last one (a secant step).

    Under weak evidence the posterior answers a move of the expansion with a larger one the other
    way, so too long a step feeds a swing, however small that starts.
    """
    rounded = pull.round(6).tolist()
    if last is None:
        return Step(most, 0.0, rounded)
    earlier = np.pad(last.pull, (0, len(pull) - len(last.pull)))
    metric = surface.precision + surface.convexity
    squared, earlier_squared = float(pull @ metric @ pull), float(earlier @ metric @ earlier)
    if min(squared, earlier_squared) <= 0:
        return Step(most, 0.0, rounded)
    alignment = float(pull @ metric @ earlier) / math.sqrt(squared * earlier_squared)
    # A pull that has grown may be new evidence, so only its direction counts.
    left = alignment * min(math.sqrt(squared / earlier_squared), 1)
    growth = _MOST_GROWTH if squared > _NEAR**2 else 1
    damping = last.damping / max(1 - left, 1 / growth)
    return Step(min(max(damping, _LEAST_DAMPING), most), alignment, rounded)


def next_expansion(layout: Layout, current: Floats, target: Floats, damping: float) -> Floats:
    roots = layout.roots(current)
    return layout.values(roots + damping * (layout.roots(target) - roots))
