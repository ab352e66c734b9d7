"""Choosing a time step and spans that suit a study, and putting windows on that grid."""

import math

import numpy as np

from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.families.model import DEFAULT_LAYOUT, DEFAULT_TEST_SPAN
from epipool_models.quadratic.layout import MAX_STEPS, Layout, Span

# Judgements. A fit whose span proves too short is run again with a longer one.
_SPAN_IN_TYPICAL_DELAYS = 7
_SPAN_WITH_NO_DELAYS = 60.0  # days: enough for the default prior
_MARGIN = 7  # days
_FINEST_STEP, _FINEST_WITH_TESTS, _STEP_OF_QUICK_PAIRS = 2.0**-10, 1 / 8, 1 / 4
_QUICK = 4  # days from onset to onset
_PAIR_MARGIN = 3  # days


def _delay_bounds(study: Study) -> tuple[Floats, Floats]:
    exposure, onset = study.people.exposure, study.people.onset
    return np.maximum(onset[:, 0] - exposure[:, 1], 0), onset[:, 1] - exposure[:, 0]


def typical_delay(study: Study, widest: float = np.inf) -> float | None:
    """From the cases with the narrowest windows: the middle of a wide one says little.

    `widest` leaves out those whose doubt is over that share of their longest delay.
    """
    shortest, longest = _delay_bounds(study)
    width = longest - shortest
    if not np.any(bounded := np.isfinite(width) & (width <= widest * longest)):
        return None
    share = min(max(0.1, 10 / bounded.sum()), 1)
    narrow = bounded & (width <= np.quantile(width[bounded], share))
    middles, counts = (shortest + longest)[narrow] / 2, study.people.counts[narrow]
    return max(
        float(np.quantile(middles, 0.5, weights=counts, method="inverted_cdf")), _FINEST_STEP
    )


def serial_intervals(study: Study) -> tuple[Floats, Floats]:
    """Between the middles of the two onsets, for the rows that have both; and their counts."""
    people = study.people
    source = np.nan if people.infector_onset is None else people.infector_onset.mean(axis=1)
    intervals = people.onset.mean(axis=1) - source
    return intervals[known := np.isfinite(intervals)], people.counts[known].astype(float)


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


def _lags_of_pairs(study: Study) -> tuple[Floats, Floats]:
    """The earliest and the latest that each transmission can lie from the infector's onset."""
    people = study.people
    assert people.infector_onset is not None
    latest = np.fmin(people.exposure[:, 1], people.onset[:, 1]) - people.infector_onset[:, 0]
    earliest = people.exposure[:, 0] - people.infector_onset[:, 1]
    return np.nan_to_num(earliest), np.nan_to_num(latest)


def _needs_of_pairs(study: Study) -> tuple[float, float, float]:
    """The least incubation span, and the first and last day of shedding, that allow every pair."""
    people, (earliest, latest) = study.people, _lags_of_pairs(study)
    assert people.infector_onset is not None
    assert people.infector_exposure is not None
    serial = np.nan_to_num(people.onset[:, 0] - people.infector_onset[:, 1])
    own = np.nan_to_num(people.infector_onset[:, 0] - people.infector_exposure[:, 1])
    span = max(_SPAN_IN_TYPICAL_DELAYS * np.median(serial), serial.max(), own.max(), -latest.min())
    last = max(earliest.max() + _PAIR_MARGIN, np.quantile(serial, 0.95))
    return float(span) + _MARGIN, latest.min() - _PAIR_MARGIN, float(last)


def _step_for(study: Study, typical: float | None) -> float:
    people = study.people
    times = np.concatenate([people.exposure.ravel(), people.onset.ravel()])
    # Whole days are exact on a daily grid, however short the delays.
    if not np.any(np.nan_to_num(times) % 1):
        return 1.0
    if len(serial := serial_intervals(study)[0]):
        timed = np.nanmedian(np.diff(people.onset)) < _STEP_OF_QUICK_PAIRS
        return _STEP_OF_QUICK_PAIRS if timed and np.median(serial) < _QUICK else 1.0
    if not typical:
        return 1.0
    # The blur of a grid must shrink with the standard error.
    wanted = typical / np.clip(4 * people.counts.sum() ** 0.2, 8 if typical > 1 else 16, 32)
    finest = _FINEST_WITH_TESTS if study.tests.kind else _FINEST_STEP
    return float(np.clip(2.0 ** math.floor(math.log2(wanted)), finest, 1))


def choose_layout(study: Study, stretch: int = 1) -> Layout:
    """`stretch` lengthens the incubation span, for when the first choice proved too short."""
    first, last = DEFAULT_LAYOUT.shedding.lags[[0, -1]]
    step, span = 1.0, (DEFAULT_LAYOUT.incubation_steps - 1.0) * stretch
    if study.contacts is None:
        typical, certain = (
            typical_delay(study),
            np.nan_to_num(_delay_bounds(study)[0]).max(initial=0),
        )
        span = _SPAN_IN_TYPICAL_DELAYS * typical if typical else _SPAN_WITH_NO_DELAYS
        if study.people.infector_onset is not None:
            least, earliest, latest = _needs_of_pairs(study)
            span, first, last = max(span, least), min(first, earliest), max(last, latest)
        span, step = (
            max(span, 1.5 * certain + 3 * min(typical or 1, 1)) * stretch,
            _step_for(study, typical),
        )
        while span / step >= MAX_STEPS - 1:
            step *= 2
    return Layout(
        step=step,
        incubation_steps=math.ceil(span / step) + 1,
        shedding=_span(first, last, step),
        tests=tuple((kind, _test_span(study, kind, step)) for kind in sorted({*study.tests.kind})),
    )


def describe_layout(layout: Layout) -> str:
    def days(span: Span) -> str:
        return f"{span.lags[0] * layout.step:g} to {span.lags[-1] * layout.step:g}"

    since_onset = [f"shedding {days(layout.shedding)}"]
    since_onset += [f"{kind} {days(span)}" for kind, span in layout.tests]
    return (
        f"Time step {layout.step:.3g} day{'s' * (layout.step > 1)}; incubation up to "
        f"{(layout.incubation_steps - 1) * layout.step:.4g} days; days since onset: "
        f"{', '.join(since_onset)}."
    )
