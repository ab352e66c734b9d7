"""The inner loops of the derivatives in the shedding coordinates.

`hazard_slopes`, `(coordinates, lags * types)`, is how each entry of `Tables.hazard` moves with them.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.lanes import at_least, helper, kernel, lanes, total
from epipool_client.inference.logs import Events
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import (
    SMALLEST_FACTOR,
    Weights,
    band_width,
    cavity,
    window_offset,
)
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


class Outgoing(NamedTuple):
    """Derivatives of the transmissions from one person to their known partners."""

    forward_slopes: Floats  # (partners, steps, coordinates), of `Beliefs.pair_forward`
    gradients: Floats  # (partners, coordinates), of the log-likelihood
    first: Floats  # (lags * types,): of the likelihood, in each hazard
    second: Floats  # (lags * types,): twice in the same hazard
    across: Floats  # (coordinates, lags * types): in one hazard and those of earlier steps
    alone: Floats  # (partners,): the likelihood without each partner, over that with them


@kernel
def outgoing_slopes(
    weights: Weights, events: Events, tables: Tables, inbox: Inbox, hazard_slopes: Floats
) -> Outgoing:
    (steps, states), (size, lags) = weights.plus.shape, hazard_slopes.shape
    partners = len(weights.survival)
    out = Outgoing(
        np.zeros((partners, steps, size)),
        np.zeros((partners, size)),
        np.zeros(lags),
        np.zeros(lags),
        np.zeros((size, lags)),
        np.empty(partners),
    )
    plus, minus = np.empty(states), np.empty(states)
    pull, stake = np.empty(lags), np.empty(lags)
    for partner in range(partners):
        waiting = np.zeros(steps * tables.types + band_width(tables))
        waiting_slopes = np.zeros((size, len(waiting)))
        alone = weights.past + weights.never / weights.survival[partner, steps]
        for step in range(steps):
            if events.pair_weight[partner, step]:
                weight = tables.weights[events.pair_weight[partner, step]]
                chance = tables.transmission[events.pair_weight[partner, step]]
                start = step * tables.types + window_offset(tables)
                now, later = waiting[start:], weights.onward[partner, step, window_offset(tables) :]
                excess = inbox.pair_backward[partner, step] - 1
                for i in lanes(lags):
                    pull[i] = weight * (1 - chance[i]) * now[i]
                    stake[i] = weight * (1 - chance[i]) * (excess - later[i])
                    out.first[i] += stake[i] * now[i]
                    out.second[i] -= weight * stake[i] * now[i]
                    now[i] *= 1 - chance[i]
                for coordinate in range(size):
                    slopes, across = waiting_slopes[coordinate, start:], out.across[coordinate]
                    hazard_slope, change = hazard_slopes[coordinate], 0.0
                    for i in lanes(lags):
                        flow = slopes[i] * chance[i] + pull[i] * hazard_slope[i]
                        across[i] += stake[i] * slopes[i]
                        slopes[i] -= flow
                        change += total(flow)
                    out.forward_slopes[partner, step, coordinate] = change
                    out.gradients[partner, coordinate] += change * excess
            cavity(weights, partner, step, tables, plus, minus)
            now = waiting[(step + tables.padding) * tables.types :]
            for i in lanes(states):
                now[i] += plus[i] - minus[i]
                alone += total(plus[i] - minus[i])
        out.alone[partner] = max(alone, 1e-300)
        out.forward_slopes[partner] /= out.alone[partner]
    return out


class Scores(NamedTuple):
    """The slope of the log of each of one person's weights, through all factors but `escape`."""

    plus: Floats  # (coordinates, steps, states)
    minus: Floats
    never: Floats
    incoming: Floats  # (partners, coordinates): the mean slope through each partner's survival
    squares: Floats  # (coordinates, coordinates): the mean square of each partner's slope, summed


@helper
def _onward_slopes(
    partner: int,
    weights: Weights,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    hazard_slopes: Floats,
    out: Floats,
) -> None:
    (size, steps, states), lags = out.shape, len(tables.hazard)
    vectors = np.zeros((size, steps * tables.types + band_width(tables)))
    stake = np.empty(lags)
    for step in range(steps - 1, -1, -1):
        weight = tables.weights[events.pair_weight[partner, step]]
        chance = tables.transmission[events.pair_weight[partner, step]]
        later = weights.onward[partner, step, window_offset(tables) :]
        excess = inbox.pair_backward[partner, step] - 1
        for i in lanes(lags):
            stake[i] = weight * (1 - chance[i]) * (excess - later[i])
        for coordinate in range(size):
            row, reach = (
                out[coordinate, step],
                vectors[coordinate, (step + tables.padding) * tables.types :],
            )
            for i in lanes(states):
                row[i] = reach[i]
            if weight:
                window = vectors[coordinate, step * tables.types + window_offset(tables) :]
                hazard_slope = hazard_slopes[coordinate]
                for i in lanes(lags):
                    window[i] = window[i] * (1 - chance[i]) + stake[i] * hazard_slope[i]


@helper
def _stranger_scores(tables: Tables, by_step: Floats, hazard_slopes: Floats, out: Floats) -> None:
    size, steps, states = out.shape
    for coordinate in range(size):
        vector = np.zeros(steps * tables.types + band_width(tables))
        hazard_slope = hazard_slopes[coordinate]
        for step in range(steps - 1, -1, -1):
            row, reach = out[coordinate, step], vector[(step + tables.padding) * tables.types :]
            for i in lanes(states):
                row[i] = reach[i]
            window, slope = vector[step * tables.types + window_offset(tables) :], by_step[step]
            for i in lanes(len(slope)):
                window[i] += slope[i] * hazard_slope[i]


@kernel
def state_scores(
    weights: Weights,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    hazard_slopes: Floats,
    stranger_slopes: Floats,
    survival_slopes: Floats,
) -> Scores:
    """`stranger_slopes`, `(steps, lags * types)`, is of the log of each step's backward factors."""
    (steps, states), size = weights.plus.shape, len(hazard_slopes)
    partners = len(weights.survival)
    plus = np.empty((size, steps, states))
    _stranger_scores(tables, stranger_slopes, hazard_slopes, plus)
    out = Scores(
        plus, plus.copy(), np.zeros(size), np.zeros((partners, size)), np.zeros((size, size))
    )
    onward = np.empty((size, steps, states))
    # The square of `(survival slope + onward slope) / factor`, multiplied out.
    weighted = np.empty((size, steps, states))
    mixed, pure = np.empty((size, steps + 1)), np.empty(steps + 1)
    inverse_plus, inverse_minus = np.empty(states), np.empty(states)
    over_plus, over_minus = np.empty(states), np.empty(states)
    for partner in range(partners):
        _onward_slopes(partner, weights, events, tables, inbox, hazard_slopes, onward)
        survival, slopes = weights.survival[partner], survival_slopes[partner]
        mixed[:], pure[:] = 0.0, 0.0
        for step in range(steps):
            ahead = weights.onward[partner, step, tables.padding * tables.types :]
            before, through = weights.plus[step], weights.minus[step]
            once_plus = once_minus = twice_plus = twice_minus = 0.0
            for i in lanes(states):
                inverse_plus[i] = 1 / at_least(survival[step] + ahead[i], SMALLEST_FACTOR)
                inverse_minus[i] = 1 / at_least(survival[step + 1] + ahead[i], SMALLEST_FACTOR)
                over_plus[i] = before[i] * inverse_plus[i] ** 2
                over_minus[i] = through[i] * inverse_minus[i] ** 2
                once_plus += total(before[i] * inverse_plus[i])
                once_minus += total(through[i] * inverse_minus[i])
                twice_plus += total(over_plus[i])
                twice_minus += total(over_minus[i])
            pure[step] += twice_plus
            pure[step + 1] -= twice_minus
            for coordinate in range(size):
                so_far, after = slopes[step, coordinate], slopes[step + 1, coordinate]
                out.incoming[partner, coordinate] += once_plus * so_far - once_minus * after
                own, product = onward[coordinate, step], weighted[coordinate, step]
                to_plus, to_minus = out.plus[coordinate, step], out.minus[coordinate, step]
                with_plus = with_minus = 0.0
                for i in lanes(states):
                    to_plus[i] += (so_far + own[i]) * inverse_plus[i]
                    to_minus[i] += (after + own[i]) * inverse_minus[i]
                    product[i] = own[i] * (over_plus[i] - over_minus[i])
                    with_plus += total(own[i] * over_plus[i])
                    with_minus += total(own[i] * over_minus[i])
                mixed[coordinate, step] += with_plus
                mixed[coordinate, step + 1] -= with_minus
        pure[steps] += weights.never / survival[steps] ** 2
        for coordinate in range(size):
            out.never[coordinate] += slopes[steps, coordinate] / survival[steps]
            out.incoming[partner, coordinate] += (
                weights.never * slopes[steps, coordinate] / survival[steps]
            )
            for step in range(steps + 1):
                mixed[coordinate, step] += pure[step] * slopes[step, coordinate] / 2
        half = mixed @ slopes
        squares = weighted.reshape(size, -1) @ onward.reshape(size, -1).T
        for row in range(size):
            for column in range(size):
                out.squares[row, column] += (
                    squares[row, column] + half[row, column] + half[column, row]
                )
    return out
