"""Delays as the chance that two dates differ by each whole number of days, whatever the step."""

import math

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

_OFFSETS = np.linspace(-1, 1, 97)[1:-1]  # in steps


def _by_day(by_step: Floats, step: float) -> Floats:
    """`(draws, steps)` to `(draws, days)`, both from a delay of zero.

    A delay of `d + f` days crosses `d + 1` midnights with probability `f`, so this is exact when
    a day is a whole number of steps. Otherwise each step is first spread towards its neighbours.
    """
    offsets = np.zeros(1) if abs(1 / step - round(1 / step)) < 1e-9 else _OFFSETS
    delays = np.abs(np.add.outer(np.arange(by_step.shape[1]), offsets)) * step
    days = np.arange(math.ceil(delays.max() - 1e-9) + 1)
    weights = sum(
        (1 - abs(offset)) * np.maximum(0, 1 - np.abs(shifted[:, None] - days))
        for offset, shifted in zip(offsets, delays.T, strict=True)
    )
    return np.asarray(by_step @ weights / np.sum(1 - np.abs(offsets)))


def incubation(layout: Layout, values: Floats) -> Floats:
    """`(draws, days)`: from the date of exposure to the date of onset."""
    by_day = _by_day(layout.split(values)["incubation"], layout.step)
    return np.asarray(by_day / by_day.sum(axis=1, keepdims=True))


def generation_time(layout: Layout, values: Floats) -> Floats:
    """`(draws, days)`: from a person's exposure to that of those they infect, with no isolation.

    Renewal models allow no generation of zero days, so that share is counted as one day.
    """
    parts = layout.split(values)
    shedding, lags = -np.expm1(-parts["shedding_hazard"]), layout.shedding.lags.astype(int)
    by_step = np.zeros((len(values), max(layout.incubation_steps + lags[-1], 2)))
    for onset in range(layout.incubation_steps):
        exposed = onset + lags > 0
        by_step[:, onset + lags[exposed]] += parts["incubation"][:, [onset]] * shedding[:, exposed]
    by_day = _by_day(by_step, layout.step)
    by_day[:, 1] += by_day[:, 0]
    by_day[:, 0] = 0
    return np.asarray(by_day / (by_day.sum(axis=1, keepdims=True) + 1e-300))


def missed_by_quarantine(layout: Layout, values: Floats) -> Floats:
    """`(draws, days)`: the share of onsets that come after day N, exposure being on day 0."""
    return np.asarray(np.maximum(1 - incubation(layout, values).cumsum(axis=1), 0))
