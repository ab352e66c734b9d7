"""How one person's likelihood depends on the shedding curve, through contacts in both directions.

Incoming messages move with the curve too, since the curvature of an infection with several possible
sources belongs to its receiver. Each contact then appears on two phones, so its normaliser is taken
off once: by the sender for a stranger, and half by each of a known pair.
"""

from dataclasses import dataclass

import numpy as np

from epipool_client.inference.derivatives.pair_slopes import outgoing_slopes
from epipool_client.inference.derivatives.shedding_scores import (
    Moments,
    score_moments,
    stranger_slopes,
)
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import Tables
from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.quadratic.layout import Layout

SHEDDING_BLOCKS = ("shedding_hazard", "asymptomatic_ratio", "top_fifth_share")


def hazard_derivatives(layout: Layout, values: Floats, types: int) -> tuple[Floats, Floats]:
    """The first and second derivatives of `Tables.hazard`, with that axis last.

    Its root is a product of three factors: of the curve, of being asymptomatic and of the level.
    """
    block, roots = layout.blocks["shedding_hazard"], layout.split(layout.roots(values))
    lags, size = block.basis.shape
    angle = roots["top_fifth_share"].item()
    level, level_slope, level_bend = np.ones(1), np.zeros(1), np.zeros(1)
    if types == 4:
        scale = 1 / np.sqrt([1 - TOP_FIFTH, TOP_FIFTH])
        level = scale * [np.cos(angle), np.sin(angle)]
        level_slope, level_bend = scale * [-np.sin(angle), np.cos(angle)], -level
    curve, curve_slopes = roots["shedding_hazard"][::-1], block.basis[::-1].T / block.gain
    ratio, ratio_slope = np.array([1, roots["asymptomatic_ratio"].item()]), np.array([0.0, 1.0])

    def product(by_lag: Floats, by_symptoms: Floats, by_level: Floats) -> Floats:
        by_type = np.outer(by_symptoms, by_level).ravel()
        return np.asarray(by_lag[..., None] * by_type).reshape(*by_lag.shape[:-1], -1)

    root = product(curve, ratio, level)
    slopes = np.vstack(
        [
            product(curve_slopes, ratio, level),
            product(curve, ratio_slope, level),
            product(curve, ratio, level_slope),
        ]
    )
    bends = np.zeros((size + 2, size + 2, lags * types))
    bends[:size, size] = product(curve_slopes, ratio_slope, level)
    bends[:size, size + 1] = product(curve_slopes, ratio, level_slope)
    bends[size, size + 1] = product(curve, ratio_slope, level_slope)
    bends[size + 1, size + 1] = product(curve, ratio, level_bend) / 2
    bends = bends + bends.transpose(1, 0, 2)
    return 2 * root * slopes, 2 * (slopes[:, None] * slopes + root * bends)


@dataclass(frozen=True)
class SheddingTerms:
    """Scores are slopes of log weights. `gradient` and `hessian` are what their moments omit."""

    moments: Moments
    escape: Floats  # (steps, coordinates): the score of escaping each step's strangers
    forward_slopes: Floats  # for the partners
    value: float
    gradient: Floats
    hessian: Floats


def shedding_terms(
    logs: Logs,
    tables: Tables,
    inbox: Inbox,
    sources: Sources,
    pair_slopes: Floats,
    weights: Weights,
    escaped: Floats,
    derivatives: tuple[Floats, Floats],
) -> SheddingTerms:
    """`escaped[t]` is the signed weight of the states that include escaping step `t`."""
    slopes, bends = derivatives
    events, step = logs.events, logs.events.contact_step
    strangers = stranger_slopes(weights, events, tables, inbox, sources)
    pairs = outgoing_slopes(weights, events, tables, inbox, slopes)
    survival_slopes = np.zeros((len(pair_slopes), logs.steps + 1, len(slopes)))
    survival_slopes[:, 1:] = -pair_slopes.cumsum(axis=1)
    moments = score_moments(
        weights, events, tables, inbox, slopes, strangers.outward, survival_slopes
    )

    escape = -strangers.inward @ slopes.T
    first = pairs.first - escaped[step] @ strangers.inward
    second = (
        pairs.second + (escaped[step] * tables.weights[events.contact_weight]) @ strangers.inward
    )
    # Less its normaliser, a contact with a stranger leaves only its covariance with the others.
    means = strangers.expected @ slopes.T
    both_ways = moments.incoming + pairs.gradients
    across = pairs.across @ slopes.T
    hessian = bends @ first + (slopes * (second - strangers.squares)) @ slopes.T
    hessian += means.T @ means - (escape.T * escaped[step]) @ escape
    hessian += across + across.T + both_ways.T @ both_ways / 2
    return SheddingTerms(
        moments,
        (step == np.arange(logs.steps)[:, None]) @ escape,
        pairs.forward_slopes,
        float(np.log(pairs.alone).sum() / 2 + np.log(strangers.alone).sum()),
        -means.sum(axis=0) - moments.incoming.sum(axis=0),
        hessian,
    )
