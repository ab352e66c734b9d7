"""Choosing a time step and spans that suit a study, and putting windows on that grid."""

import math

import numpy as np

from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.families.model import DEFAULT_LAYOUT, DEFAULT_TEST_SPAN
from epipool_models.quadratic.layout import MAX_STEPS, Layout, Span

_SPAN_IN_TYPICAL_DELAYS = 7
_SPAN_WITH_NO_DELAYS = 60.0  # days: enough for the default prior
_MOST_INCUBATION_STEPS = 160
_MARGIN = 7  # days
_FINEST_STEP = 1 / 16
_MANY_CASES = 1000  # from here on, the blur of a coarse grid would show beside the standard error


def overlap(start: float, end: float, first_step: int, steps: int, step: float) -> Floats:
    """The share of each step that lies in a window, whose open bounds are NaN.

    A window shorter than a step is widened about its middle, which keeps its mean.
    """
    start = -math.inf if math.isnan(start) else start / step
    end = math.inf if math.isnan(end) else end / step
    if end - start < 1:
        start, end = (start + end - 1) / 2, (start + end + 1) / 2
    edges = np.arange(first_step, first_step + steps + 1)
    return np.diff(np.clip(edges, start, end))


def _typical_delay(study: Study) -> float | None:
    """From the cases with the narrowest windows: the middle of a wide one says little."""
    exposure, onset = study.people.exposure, study.people.onset
    shortest = np.maximum(onset[:, 0] - exposure[:, 1], 0)
    longest = onset[:, 1] - exposure[:, 0]
    width = longest - shortest
    if not np.any(bounded := np.isfinite(width)):
        return None
    share = min(max(0.1, 10 / bounded.sum()), 1)
    narrow = bounded & (width <= np.quantile(width[bounded], share))
    return max(float(np.median((shortest + longest)[narrow])) / 2, _FINEST_STEP)


def _span(first_day: float, last_day: float, step: float) -> Span:
    first = max(math.floor(first_day / step), -MAX_STEPS // 2)
    return Span(first, min(math.ceil(last_day / step) - first + 1, MAX_STEPS))


def _test_span(study: Study, kind: str, step: float) -> Span:
    """The default, and further if people test positive longer before or after their onset."""
    tests, default = study.tests, DEFAULT_TEST_SPAN.lags
    positive = tests.positive & (np.array(tests.kind) == kind)
    lags = tests.time[positive] - study.people.onset[tests.person[positive]].mean(axis=1)
    lags = lags[np.isfinite(lags)]
    early, late = np.quantile(lags, [0.05, 0.95]) if len(lags) else (0, 0)
    return _span(min(default[0], early - _MARGIN), max(default[-1], late + _MARGIN), step)


def choose_layout(study: Study, stretch: int = 1) -> Layout:
    """`stretch` lengthens the incubation span, for when the first choice proved too short."""
    people, kinds = study.people, sorted(set(study.tests.kind))
    certain = np.nan_to_num(people.onset[:, 0] - people.exposure[:, 1]).max(initial=0)
    if study.contacts is not None:
        step, span = 1.0, (DEFAULT_LAYOUT.incubation_steps - 1.0) * stretch
    else:
        typical = _typical_delay(study)
        span = _SPAN_IN_TYPICAL_DELAYS * typical if typical else _SPAN_WITH_NO_DELAYS
        span = max(span, 1.5 * certain + 1) * stretch
        times = np.concatenate([people.exposure.ravel(), people.onset.ravel()])
        step = 1.0
        # Whole days are exact on a daily grid, however short the delays.
        if typical and np.any(np.nan_to_num(times) % 1):
            wanted = typical / (16 if len(people.ids) >= _MANY_CASES else 8)
            step = min(
                max(2.0 ** math.floor(math.log2(wanted)), _FINEST_STEP * (1 + bool(kinds))), 1
            )
        while span / step > _MOST_INCUBATION_STEPS:
            step *= 2
    shedding = DEFAULT_LAYOUT.shedding.lags
    return Layout(
        step=step,
        incubation_steps=math.ceil(span / step) + 1,
        shedding=_span(shedding[0], shedding[-1], step),
        tests=tuple((kind, _test_span(study, kind, step)) for kind in kinds),
    )


def describe_layout(layout: Layout) -> str:
    def days(span: Span) -> str:
        return f"{span.lags[0] * layout.step:g} to {span.lags[-1] * layout.step:g}"

    since_onset = [f"shedding {days(layout.shedding)}"]
    since_onset += [f"{kind} {days(span)}" for kind, span in layout.tests]
    return (
        f"Time step {layout.step:g} day{'s' * (layout.step > 1)}; incubation up to "
        f"{(layout.incubation_steps - 1) * layout.step:g} days; days since onset: "
        f"{', '.join(since_onset)}."
    )
