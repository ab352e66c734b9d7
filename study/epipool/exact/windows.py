"""Windows of time as weights on a grid of steps, and how cases came to be listed."""

import math
from typing import Literal, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

FoundBy = Literal["exposure", "onset"]
OPEN = (-np.inf, np.inf)
_LARGEST_EXPONENT = 300.0


class Ascertainment(NamedTuple):
    """Exposures grew by `exp(growth_rate)` a day. Cases were followed from one, or found ill."""

    growth_rate: float = 0.0
    found_by: FoundBy = "exposure"

    def tilt(self, days: np.ndarray) -> Floats:
        return np.asarray(np.exp(np.minimum(self.growth_rate * days, _LARGEST_EXPONENT)))


STEADY = Ascertainment()


def overlap(start: float, end: float, first_step: int, steps: int, step: float) -> Floats:
    """The share of each step that lies in a window, whose open bounds are NaN or infinite.

    A window shorter than a step is widened about its middle, which keeps its mean.
    """
    start = -math.inf if math.isnan(start) else start / step
    end = math.inf if math.isnan(end) else end / step
    if end - start < 1:
        start, end = (start + end - 1) / 2, (start + end + 1) / 2
    edges = np.arange(first_step, first_step + steps + 1)
    return np.diff(np.clip(edges, start, end))


def width_of(windows: Floats, step: float) -> Floats:
    """In days, once widened; 1 if open. Dividing by it keeps the step out of a likelihood."""
    width = np.maximum(windows[..., 1] - windows[..., 0], step)
    return np.where(np.isfinite(width), width, 1.0)


def _widened(windows: Floats, step: float) -> Floats:
    lacking = np.maximum(step - np.diff(windows), 0)
    return np.asarray(windows + lacking * [-0.5, 0.5])


def delay_weights(
    exposure: Floats, onset: Floats, layout: Layout, ascertainment: Ascertainment
) -> Floats:
    """`(cases, steps)`: how much exposure in each window leads, after each delay, to its onsets.

    Open bounds are infinite. Where that makes it unbounded, every delay is alike.
    """
    step, rate = layout.step, ascertainment.growth_rate
    delays = np.arange(layout.incubation_steps) * step
    exposure, onset = _widened(exposure, step), _widened(onset, step)
    first = np.maximum(exposure[:, :1], onset[:, :1] - delays)
    last = np.minimum(exposure[:, 1:], onset[:, 1:] - delays)
    length = np.maximum(last - first, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        weights = ascertainment.tilt(last) * -np.expm1(-rate * length) / rate if rate else length
    weights[~np.isfinite(weights).all(axis=1)] = 1.0
    return np.asarray(weights / np.c_[width_of(exposure, step) * width_of(onset, step)])
