"""What a study saw, beside what its posterior predicts that it would see."""

from typing import Any

import numpy as np

from epipool.exact.cases import selection_windows, times_of
from epipool.exact.windows import Ascertainment, delay_weights
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_server.refit.posterior import curve_draws, describe

Check = dict[str, Any]

_DRAWS = 400
_MOST_BINS = 40
_ROWS_AT_ONCE = 2000


def _distinct(rows: Floats, counts: Any) -> tuple[Floats, Floats]:
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, np.bincount(which, counts).astype(float)


def _spread(
    windows: Floats, counts: Any, curves: Floats, layout: Layout, ascertainment: Ascertainment
) -> Floats:
    """`(draws, steps)`: cases shared out over the delays that their windows allow."""
    windows, counts = _distinct(windows, counts)
    total = np.zeros_like(curves)
    for first in range(0, len(windows), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        weights = delay_weights(windows[some, :2], windows[some, 2:], layout, ascertainment)
        total += curves * (counts[some] / (curves @ weights.T + 1e-300) @ weights)
    return total


def _histogram(days: np.ndarray, seen: Floats, expected: Floats, rng: np.random.Generator) -> Check:
    """The band is that of a repeat of the study, so it holds the noise of counting."""
    shown = np.flatnonzero((seen > 0.25) | (expected.mean(axis=0) > 0.002 * expected.max()))
    step = days[1] - days[0]
    width = max(
        -(-(shown[-1] + 1 - shown[0]) // _MOST_BINS), round(min(1, days[shown[-1]] / 10) / step), 1
    )
    bins = np.arange(shown[0], shown[-1] + 1, width)
    seen, expected = (np.add.reduceat(each, bins, axis=-1) for each in (seen, expected))
    repeats = rng.multinomial(round(seen.sum()), expected / expected.sum(axis=1, keepdims=True))
    return {
        "day": (days[bins] + (width - 1) * step / 2).tolist(),
        "observed": seen.tolist(),
        **describe(repeats.astype(float)),
        "mean": expected.mean(axis=0).tolist(),
    }


def _delays(
    study: Study,
    layout: Layout,
    values: Floats,
    ascertainment: Ascertainment,
    rng: np.random.Generator,
) -> Check | None:
    times = times_of(study.people)
    dated = np.isfinite(times[:, :2]).any(axis=1) & np.isfinite(times[:, 3])
    if not dated.any():
        return None
    times, counts = times[dated] - times[dated, 3:4], study.people.counts[dated]
    curves = layout.split(values)["incubation"]
    seen = _spread(times[:, :4], counts, curves.mean(axis=0)[None], layout, ascertainment)[0]
    selection = selection_windows(times, layout, ascertainment)
    sure = np.isnan(selection[:, 0])
    expected = curves * counts[sure].sum()
    expected += _spread(selection[~sure], counts[~sure], curves, layout, ascertainment)
    return _histogram(np.arange(len(seen)) * layout.step, seen, expected, rng)


def _serial_intervals(
    study: Study,
    layout: Layout,
    values: Floats,
    ascertainment: Ascertainment,
    rng: np.random.Generator,
) -> Check | None:
    people, step, parts = study.people, layout.step, layout.split(values)
    assert people.infector_onset is not None
    source = people.infector_onset.mean(axis=1)
    intervals = people.onset.mean(axis=1) - source
    if not (known := np.isfinite(intervals)).any():
        return None
    delays, lags = np.arange(layout.incubation_steps), layout.shedding.lags
    exposed = (
        parts["incubation"] * ascertainment.tilt(-delays * step) @ (delays[:, None] + lags > 0)
    )
    by_lag = -np.expm1(-parts["shedding_hazard"]) * exposed
    chances = np.array(list(map(np.convolve, by_lag, parts["incubation"])))
    days = (lags[0] + np.arange(chances.shape[1])) * step
    longest = np.nan_to_num(people.followed[:, 1] - source, nan=np.inf, posinf=np.inf)[known]
    if ascertainment.found_by == "onset":
        chances, longest = chances * ascertainment.tilt(-days), longest + np.inf
    longest, counts = _distinct(np.minimum(longest, days[-1]), people.counts[known])
    in_time = days <= longest[:, None]
    expected = chances * (counts / (chances @ in_time.T + 1e-300) @ in_time)
    places = np.clip(np.rint((intervals[known] - days[0]) / step), 0, len(days) - 1).astype(int)
    seen = np.bincount(places, people.counts[known], len(days)).astype(float)
    return _histogram(days, seen, expected, rng)


def _positives(
    study: Study, kind: str, layout: Layout, values: Floats, rng: np.random.Generator
) -> Check | None:
    """Of people with an onset, by days since the middle of its window."""
    tests, step, parts = study.tests, layout.step, layout.split(values)
    since = tests.time - study.people.onset[tests.person].mean(axis=1)
    chosen = np.isfinite(since) & (np.array(tests.kind) == kind)
    if not chosen.any():
        return None
    lags, which = np.unique(np.rint(since[chosen] / step).astype(int), return_inverse=True)
    counts = study.people.counts[tests.person[chosen]]
    tested, positive = (np.bincount(which, n) for n in (counts, counts * tests.positive[chosen]))
    days, curve = curve_draws(layout, values)[f"sensitivity.{kind}.observed_since_onset"]
    index = np.clip(lags - round(days[0] / step), -1, len(days))
    # Outside its span, a test gives only false positives.
    chance = np.clip(np.hstack([curve, parts[f"false_positive_rate.{kind}"]])[:, index], 0, 1)
    return {
        "day": (lags * step).tolist(),
        "tested": tested.astype(int).tolist(),
        "observed": (positive / tested).tolist(),
        **describe(rng.binomial(tested.astype(int), chance) / tested),
        "mean": chance.mean(axis=0).tolist(),
    }


def observed_and_predicted(
    study: Study, layout: Layout, values: Floats, ascertainment: Ascertainment
) -> dict[str, Check]:
    """`delays` or `serial_intervals` in cases, and `positives.KIND` as a share."""
    rng, values = np.random.default_rng(0), values[:: max(len(values) // _DRAWS, 1)]
    checks = {}
    if study.people.infector_onset is not None:
        checks["serial_intervals"] = _serial_intervals(study, layout, values, ascertainment, rng)
    elif study.contacts is None:
        checks["delays"] = _delays(study, layout, values, ascertainment, rng)
    for kind in layout.test_kinds:
        checks[f"positives.{kind}"] = _positives(study, kind, layout, values, rng)
    return {name: check for name, check in checks.items() if check}
