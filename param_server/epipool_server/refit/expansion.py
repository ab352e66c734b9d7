"""Where phones expand their likelihoods next, and whether the pool's expansions still hold."""

import math
from typing import TypedDict

import numpy as np

from epipool_models.curves import Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.surface import Surface

# Above this estimate of the error from extrapolating, in posterior SDs, a result is provisional.
MAX_STRAIN = 0.25

# Above this share of contact, repeats that nobody matched bias what is learnt.
MAX_UNMATCHED_SHARE = 0.1

MAX_BEYOND_SPAN = 0.01

# Of draws, lying where the surface has turned upward curvature downward.
MAX_BEYOND_TRUST = 0.1

_BROAD = 0.1  # the summed variance of the incubation curve's roots; the prior's is about 0.4
_LEAST_POWER = 1 / 3
_SWING = 0.5  # the cosine of the angle from straight back
_LEAST_DAMPING = 0.1


class Step(TypedDict):
    """A round's move. `alignment` is the cosine of its angle with the move before."""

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


def next_step(most: float, previous: Publication | None, surface: Surface, pull: Floats) -> Step:
    """Halve the damping when this round's `pull` on the coordinates undoes the last one's."""
    last = previous.report.get("diagnostics", {}).get("step") if previous else None
    if not last:
        return Step(damping=most, alignment=0.0, pull=pull.round(6).tolist())
    earlier = np.pad(last["pull"], (0, len(pull) - len(last["pull"])))
    metric = surface.precision + surface.convexity
    squared, earlier_squared = float(pull @ metric @ pull), float(earlier @ metric @ earlier)
    alignment = 0.0  # within a standard error, the direction is noise
    if squared > 1 and earlier_squared > 0:
        alignment = float(pull @ metric @ earlier) / math.sqrt(squared * earlier_squared)
    damping = max(last["damping"] * (0.5 if alignment < -_SWING else 1.3), _LEAST_DAMPING)
    return Step(damping=min(damping, most), alignment=alignment, pull=pull.round(6).tolist())


def next_expansion(layout: Layout, current: Floats, target: Floats, damping: float) -> Floats:
    """Move part of the way to `target`, and no block by more than its own length.

    A quadratic says little of rates many times those it was expanded at.
    """
    roots = layout.roots(current)
    move = damping * (layout.roots(target) - roots)
    for block in layout.blocks.values():
        part = block.values
        length, distance = np.linalg.norm(roots[part]), np.linalg.norm(move[part])
        if distance > length > 1e-4:
            move[part] *= length / distance
    return layout.values(roots + move)


def strain_of(squared_distance: float, infections: float) -> float:
    """A rough size, in posterior SDs, of the error from extrapolating the quadratic.

    It grows with the square of the distance and shrinks with the root of the evidence.
    """
    return squared_distance / math.sqrt(4 * max(infections, 1))


def extrapolation(pooled: Likelihood, surface: Surface, point: Floats) -> tuple[float, float]:
    """How far `point` lies from where the pool was expanded, in standard errors, and the strain."""
    # Upward curvature can cancel in the pool's own measure, but not in the surface's.
    squared = max(abs(pooled.extrapolation(point)), surface.squared_distance(point))
    return math.sqrt(squared), strain_of(squared, pooled.tally("infections"))


def doubts(pooled: Likelihood, strain: float, beyond_span: float, beyond_trust: float) -> list[str]:
    """Why the intervals should not be relied on, in words; empty when they can be."""
    found = []
    if strain > MAX_STRAIN:
        found.append("the posterior is far from where phones expanded their likelihoods")
    elif beyond_trust > MAX_BEYOND_TRUST:
        found.append(
            "the evidence is too weak: the posterior is wider than its expansion can reach"
        )
    unmatched = pooled.tally("unmatched_weight") / max(pooled.tally("contact_weight"), 1)
    if unmatched > MAX_UNMATCHED_SHARE:
        found.append(
            f"{min(unmatched, 1):.0%} of contact is between people who meet repeatedly but are not "
            "matched as known pairs, which biases the estimates"
        )
    if pooled and beyond_span > MAX_BEYOND_SPAN:
        found.append(f"{beyond_span:.0%} of incubation periods are longer than the model's span")
    return found
