"""Derivatives of the transmissions from one person to their known partners.

`hazard_slopes`, `(coordinates, lags * types)`, is the slope of `Tables.hazard` in the shedding
coordinates.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.jit import kernel, lanes, rows, total
from epipool_client.inference.logs import Events
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import (
    Weights,
    band_width,
    cavity,
    window_offset,
)
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


class Outgoing(NamedTuple):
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
                for coordinate in rows(0, size):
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
