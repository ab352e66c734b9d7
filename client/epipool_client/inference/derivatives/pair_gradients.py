"""How a person's forward messages to their partners move with the shedding curve."""

import numpy as np

from epipool_client.inference.jit import kernel, lanes, rows, total
from epipool_client.inference.logs import Events
from epipool_client.inference.recursions import Weights, band_width, cavity, window_offset
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


@kernel
def forward_gradients(
    weights: Weights, events: Events, tables: Tables, hazard_jacobian: Floats
) -> Floats:
    """`(partners, steps, coordinates)`, from the Jacobian of `Tables.hazard` in those."""
    (steps, states), (size, lags) = weights.plus.shape, hazard_jacobian.shape
    out, at_risk = np.zeros((len(weights.survival), steps, size)), np.empty(lags)
    for partner in range(len(out)):
        belief = cavity(weights, partner, tables).belief
        waiting = np.zeros(steps * tables.types + band_width(tables))
        waiting_gradients = np.zeros((size, len(waiting)))
        for step in range(steps):
            if events.pair_weight[partner, step]:
                dose = tables.doses[events.pair_weight[partner, step]]
                chance = tables.transmission[events.pair_weight[partner, step]]
                start = step * tables.types + window_offset(tables)
                now = waiting[start:]
                for i in lanes(lags):
                    now[i] *= 1 - chance[i]
                    at_risk[i] = dose * now[i]
                for coordinate in rows(0, size):
                    gradients, hazard_derivative = (
                        waiting_gradients[coordinate, start:],
                        hazard_jacobian[coordinate],
                    )
                    change = 0.0
                    for i in lanes(lags):
                        flow = gradients[i] * chance[i] + at_risk[i] * hazard_derivative[i]
                        gradients[i] -= flow
                        change += total(flow)
                    out[partner, step, coordinate] = change
            now, row = waiting[(step + tables.padding) * tables.types :], belief[step]
            for i in lanes(states):
                now[i] += row[i]
        unexposed = weights.past + weights.never / weights.survival[partner, 0, steps]
        out[partner] /= max(belief.sum() + unexposed, 1e-300)
    return out
