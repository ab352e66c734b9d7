"""Turning a continuous incubation period into the chance that two dates differ by `k` steps."""

from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.layout import Layout

# The midpoint rule needs only a density, which every PyMC distribution has with a gradient.
NODES_PER_STEP = 8


def quadrature_days(layout: Layout) -> Floats:
    """Delays in days, at the middles of equal slices of the incubation span."""
    nodes = (layout.incubation_steps - 1) * NODES_PER_STEP
    return (np.arange(nodes) + 0.5) * layout.step / NODES_PER_STEP


def date_differences(masses: Any, steps: int, xp: Any = np) -> Any:
    """`(steps,)` from the masses at `quadrature_days`.

    Exposure is uniform within its step, so a delay of `k + f` steps crosses `k + 1` boundaries with
    probability `f`, and `k` otherwise. Differencing the CDF would lose half a step.
    """
    fraction = (np.arange(NODES_PER_STEP) + 0.5) / NODES_PER_STEP
    by_step = masses.reshape((steps - 1, NODES_PER_STEP))
    stays, crosses = xp.dot(by_step, 1 - fraction), xp.dot(by_step, fraction)
    return xp.concatenate([stays, np.zeros(1)]) + xp.concatenate([np.zeros(1), crosses])
