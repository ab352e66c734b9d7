"""The inner loops of one person's scores in the shedding coordinates.

`hazard_slopes`, `(coordinates, lags * types)`, is the slope of `Tables.hazard` in the shedding
coordinates.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.jit import (
    at_least,
    column,
    helper,
    kernel,
    lanes,
    over_rows,
    rows,
    total,
)
from epipool_client.inference.logs import Events
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.recursions import SMALLEST_FACTOR, Weights, band_width, window_offset
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


class StrangerSlopes(NamedTuple):
    """Slopes in each entry of `Tables.hazard`, the last axis."""

    inward: Floats  # for each contact, of minus the log chance of escaping it
    outward: Floats  # for each step, of the log of its contacts' backward factors
    expected: Floats  # for each contact, its part of `outward` times the posterior
    squares: Floats  # the posterior times each contact's part squared, summed
    alone: Floats  # (contacts,): the likelihood without each backward factor, over that with it


@kernel
def stranger_slopes(
    weights: Weights, events: Events, tables: Tables, inbox: Inbox, sources: Sources
) -> StrangerSlopes:
    (steps, states), lags, contacts = weights.plus.shape, len(tables.hazard), len(inbox.forward)
    inward, expected = np.empty((contacts, lags)), np.empty((contacts, lags))
    outward, squares, alone = np.zeros((steps, lags)), np.zeros(lags), np.empty(contacts)
    infected = np.zeros(steps * tables.types + band_width(tables))
    starts, offset = (
        np.searchsorted(events.contact_step, np.arange(steps + 1)),
        window_offset(tables),
    )
    mass = weights.plus - weights.minus
    for step in range(steps):
        for contact in rows(starts[step], starts[step + 1]):
            belief, summed = infected[step * tables.types + offset :], outward[step]
            weight = column(tables.weights[events.contact_weight[contact]])
            chance = tables.transmission[events.contact_weight[contact]]
            payload = sources.infectious[sources.row[contact]]
            echo, excess = column(sources.echo[contact] - 1), column(inbox.backward[contact] - 1)
            rising, mean = inward[contact], expected[contact]
            everything, explained = np.float64(sources.infectious[sources.row[contact], lags]), 0.0
            for i in lanes(lags):
                divided = payload[i] / (1 + echo * chance[i])
                everything += total(divided)
                rising[i] = divided * weight * (1 - chance[i])
            for i in lanes(lags):
                share = excess / (1 + excess * chance[i])
                slope = share * weight * (1 - chance[i])
                explained += total(belief[i] * share * chance[i])
                summed[i] += over_rows(slope)
                mean[i] = belief[i] * slope
                squares[i] += over_rows(mean[i] * slope)
            rising *= column(1 / (everything * (1 - inbox.forward[contact])))
            alone[contact] = at_least(1 - explained, 1e-300)
        reach = infected[(step + tables.padding) * tables.types :]
        newly = mass[step]
        for i in lanes(states):
            reach[i] += newly[i]
    return StrangerSlopes(inward, outward, expected, squares, alone)


class Moments(NamedTuple):
    """Of each weight's score through all its factors but `escape`, times that signed weight."""

    by_state: Floats  # (steps, coordinates, incubation steps * 2), levels merged
    by_cut_off: Floats  # (steps + 1, coordinates)
    second: Floats  # the second moment, less that of each partner's factor alone
    incoming: Floats  # (partners, coordinates): the part through each partner's survival


@helper
def _step_back(
    partner: int,
    step: int,
    weights: Weights,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    hazard_slopes: Floats,
    vectors: Floats,
    stake: Floats,
) -> None:
    """Take `vectors`, the slopes of a partner's `onward`, back past one step's contact."""
    weight = tables.weights[events.pair_weight[partner, step]]
    chance = tables.transmission[events.pair_weight[partner, step]]
    later = weights.onward[partner, step, window_offset(tables) :]
    excess = inbox.pair_backward[partner, step] - 1
    for i in lanes(len(stake)):
        stake[i] = weight * (1 - chance[i]) * (excess - later[i])
    for coordinate in rows(0, len(vectors)):
        window = vectors[coordinate, step * tables.types + window_offset(tables) :]
        hazard_slope = hazard_slopes[coordinate]
        for i in lanes(len(stake)):
            window[i] = window[i] * (1 - chance[i]) + stake[i] * hazard_slope[i]


@kernel
def score_moments(
    weights: Weights,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    hazard_slopes: Floats,
    outward: Floats,
    survival_slopes: Floats,
) -> Moments:
    """Works back a step at a time, so that all it needs stays in the processor's cache."""
    (steps, states), (size, lags) = weights.plus.shape, hazard_slopes.shape
    partners, levels = len(weights.survival), tables.types // 2
    by_state, by_cut_off = np.zeros((steps, size, states // levels)), np.zeros((steps + 1, size))
    second, incoming = np.zeros((size, size)), np.zeros((partners, size))
    vectors = np.zeros((partners + 1, size, steps * tables.types + band_width(tables)))
    # Side 0 has the plus weights, and side 1 the minus weights. Only partners tell them apart.
    sides = 2 if partners else 1
    signed, over, stake = np.empty((2, states)), np.empty(states), np.empty(lags)
    scores, own = np.empty((sides, size, states)), np.empty((size, states))
    weighted = np.empty((sides, size, states))
    offset = window_offset(tables)
    for step in range(steps - 1, -1, -1):
        start = (step + tables.padding) * tables.types
        for side in range(sides):
            source, target = weights.minus[step] if side else weights.plus[step], signed[side]
            for i in lanes(states):
                target[i] = source[i] * (1 - 2 * side)
            for coordinate in rows(0, size):
                source, target = vectors[partners, coordinate, start:], scores[side, coordinate]
                for i in lanes(states):
                    target[i] = source[i]
        for partner in range(partners):
            ahead = weights.onward[partner, step, tables.padding * tables.types :]
            for side in range(2):
                weight, survival = signed[side], weights.survival[partner, step + side]
                for i in lanes(states):
                    over[i] = 1 / at_least(survival + ahead[i], SMALLEST_FACTOR)
                slopes = survival_slopes[partner, step + side]
                incoming[partner] += (over @ weight) * slopes
                for coordinate in rows(0, size):
                    slope, source = column(slopes[coordinate]), vectors[partner, coordinate, start:]
                    alone, target = own[coordinate], scores[side, coordinate]
                    product = weighted[0, coordinate]
                    for i in lanes(states):
                        alone[i] = (slope + source[i]) * over[i]
                        target[i] += alone[i]
                        product[i] = alone[i] * weight[i]
                second -= weighted[0] @ own.T
            if events.pair_weight[partner, step]:
                _step_back(
                    partner,
                    step,
                    weights,
                    events,
                    tables,
                    inbox,
                    hazard_slopes,
                    vectors[partner],
                    stake,
                )
        by_cut_off[step] += scores[0] @ weights.plus[step]
        by_cut_off[step + 1] -= scores[-1] @ weights.minus[step]
        if not partners:
            signed[0] -= weights.minus[step]
        for side in range(sides):
            for coordinate in rows(0, size):
                source, product = scores[side, coordinate], weighted[side, coordinate]
                weight = signed[side]
                for i in lanes(states):
                    product[i] = source[i] * weight[i]
            second += weighted[side] @ scores[side].T
        if partners:
            weighted[0] += weighted[1]
        for coordinate in rows(0, size):
            merged = by_state[step, coordinate]
            for level in range(levels):
                at_level = weighted[0, coordinate, level::levels]
                for i in lanes(states // levels):
                    merged[i] += at_level[i]
        if outward[step].any():
            for coordinate in rows(0, size):
                window = vectors[partners, coordinate, step * tables.types + offset :]
                source, hazard_slope = outward[step], hazard_slopes[coordinate]
                for i in lanes(lags):
                    window[i] += source[i] * hazard_slope[i]
    for partner in range(partners):
        for row in range(size):
            never = (
                weights.never
                * survival_slopes[partner, steps, row]
                / weights.survival[partner, steps]
            )
            by_cut_off[steps, row] += never
            incoming[partner, row] += never
            for other in range(partners):
                for across in range(size if other != partner else 0):
                    second[row, across] += (
                        never
                        * survival_slopes[other, steps, across]
                        / weights.survival[other, steps]
                    )
    return Moments(by_state, by_cut_off, second, incoming)
