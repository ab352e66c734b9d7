"""How one person's likelihood depends on the shedding curve, through contacts in both directions.

Incoming messages move with the curve too, since the curvature of an infection with several possible
sources belongs to its receiver. Each contact then appears on two phones, so its normaliser is taken
off once: by the sender for a stranger, and half by each of a known pair.
"""

from dataclasses import dataclass

import numpy as np

from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.pair_slopes import outgoing_slopes, state_scores
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import Tables
from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.layout import Layout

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
        return np.kron(by_lag, np.kron(by_symptoms, by_level))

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
    """Scores are slopes of log weights. `gradient` and `hessian` are what their moments leave out."""

    plus: Floats  # (coordinates, steps, states)
    minus: Floats
    never: Floats
    escape: Floats  # (steps, coordinates): the score of escaping each step's strangers
    value: float
    gradient: Floats
    hessian: Floats


def _by_step(logs: Logs, rows: Floats) -> Floats:
    return np.asarray((logs.events.contact_step == np.arange(logs.steps)[:, None]) @ rows)


def _infectious(weights: Weights, tables: Tables) -> Floats:
    """`Beliefs.infectious` without its last column, in full precision."""
    steps, states = weights.plus.shape
    types, lags = tables.types, len(tables.hazard)
    by_onset = np.zeros(
        (steps + 1, (steps + 2 * tables.padding - tables.last_lag) * types + states + lags)
    )
    starts = np.arange(steps)[:, None] * types
    rows = np.arange(steps)[:, None]
    by_onset[rows + 1, starts + tables.padding * types + np.arange(states)] = (
        weights.plus - weights.minus
    )
    window = starts + (tables.padding - tables.last_lag) * types + np.arange(lags)
    return np.asarray(by_onset.cumsum(axis=0)[rows, window])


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
    step, index = logs.events.contact_step, logs.events.contact_weight
    weight, chance = tables.weights[index][:, None], tables.transmission[index]
    chance_slope = weight * (1 - chance)

    # From strangers: each forward message is a mean over its payload, with our echo divided out.
    payloads = sources.infectious[sources.row].astype(float)
    divided = payloads[:, :-1] / (1 + (sources.echo[:, None] - 1) * chance)
    scale = (divided.sum(axis=1) + payloads[:, -1]) * (1 - inbox.forward)
    rising = divided * chance_slope / scale[:, None]
    escape = -rising @ slopes.T
    first, second = -escaped[step] @ rising, (escaped[step] * weight[:, 0]) @ rising
    hessian = -(escape.T * escaped[step]) @ escape

    # To strangers: less the normaliser, only the covariances between contacts remain.
    excess = inbox.backward[:, None] - 1
    factor = 1 + excess * chance
    outward = excess * chance_slope / factor
    infectious = _infectious(weights, tables)[step]
    expected = infectious * outward
    means = expected @ slopes.T
    second -= np.sum(expected * outward, axis=0)
    hessian += means.T @ means
    unexplained = 1 - np.sum(infectious * excess * chance / factor, axis=1)
    value = float(np.log(np.maximum(unexplained, 1e-300)).sum())

    survival_slopes = np.zeros((len(pair_slopes), logs.steps + 1, len(slopes)))
    survival_slopes[:, 1:] = -pair_slopes.cumsum(axis=1)
    by_step = _by_step(logs, outward)
    scores = state_scores(weights, logs.events, tables, inbox, slopes, by_step, survival_slopes)
    pairs = outgoing_slopes(weights, logs.events, tables, inbox, slopes)
    both_ways = scores.incoming + pairs.gradients
    across = pairs.across @ slopes.T
    hessian += across + across.T - scores.squares + both_ways.T @ both_ways / 2
    hessian += bends @ (first + pairs.first) + (slopes * (second + pairs.second)) @ slopes.T
    return SheddingTerms(
        scores.plus,
        scores.minus,
        scores.never,
        _by_step(logs, escape),
        value + float(np.log(pairs.alone).sum()) / 2,
        -means.sum(axis=0) - scores.incoming.sum(axis=0),
        hessian,
    )
