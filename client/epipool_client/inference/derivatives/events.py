"""Chances that enter a likelihood as plain events, and their slopes."""

import numpy as np

from epipool_models.curves import Floats

RATE_BLOCKS = ("background_rate", "seeding", "earlier_rate")


def outcomes_of(angle: Floats, gain: float) -> Floats:
    """For an event of chance `sin(angle) ** 2`: its log chance, and two slopes in its coordinate.

    The result is `(those three, it did not happen or did, angles)`.
    """
    sine, cosine = np.sin(angle), np.cos(angle)
    value = 2 * np.log([cosine, sine])
    slope = 2 * np.array([-sine / cosine, cosine / sine]) / gain
    return np.array([value, slope, -2 / (np.array([cosine, sine]) * gain) ** 2])
