"""Turning a continuous incubation period into the chance that two dates differ by `k` steps."""

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

# Quadrature needs only a density, which every PyMC distribution has with a gradient.
NODES_PER_STEP = 4
_TAIL_NODES, _TAIL_SPACING = 50, 0.1  # in the log of the delay, so they reach 150 spans


def date_difference_rule(layout: Layout, with_tail: bool = False) -> tuple[Floats, Floats]:
    """Delays in days, and the weights `(delays, steps)` that take their density to `incubation`.

    Exposure is uniform within its step, so a delay of `k + f` steps crosses `k + 1` boundaries with
    probability `f`, and `k` otherwise. Differencing the CDF would lose half a step.
    `with_tail` gives the last step every longer delay too.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES_PER_STEP)
    whole = np.arange(layout.incubation_steps - 1)
    delays = np.add.outer(whole, (nodes + 1) / 2).ravel()
    triangle = np.maximum(0, 1 - np.abs(delays[:, None] - np.arange(layout.incubation_steps)))
    rule = triangle * np.tile(weights / 2, len(whole))[:, None]
    if with_tail:
        longer = len(whole) * np.exp(_TAIL_SPACING * (np.arange(_TAIL_NODES) + 0.5))
        last = np.arange(layout.incubation_steps) == len(whole)
        delays, rule = (
            np.append(delays, longer),
            np.vstack([rule, np.outer(longer * _TAIL_SPACING, last)]),
        )
    return delays * layout.step, rule * layout.step
