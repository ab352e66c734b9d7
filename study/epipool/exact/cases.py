"""The likelihood of a listed case: its exposure, its onset, its tests, and why it was listed.

A case is a row of five times, with open bounds infinite: the two windows, and the cut-off after
which the list holds no onset.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from epipool.exact.sparse_likelihood import Builder, SparseLikelihood
from epipool.exact.windows import OPEN, Ascertainment, delay_weights, overlap, width_of
from epipool.records import People
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

Result = tuple[float, str, bool]  # a test's time, kind and whether it was positive


def times_of(people: People) -> Floats:
    times = np.column_stack([people.exposure, people.onset, people.followed[:, 1]])
    times = np.where(np.isnan(times), [*OPEN, *OPEN, np.inf], times)
    _, _, onset_start, onset_end, cut_off = times.T
    # Followed, with no onset seen: censored, not selected.
    waiting = (onset_end == np.inf) & (cut_off < np.inf) & (onset_start == -np.inf)
    onset_start[waiting] = cut_off[waiting]
    cut_off[:] = np.maximum(cut_off, onset_end)
    return times


def selection_windows(cases: Floats, layout: Layout, ascertainment: Ascertainment) -> Floats:
    """`(cases, 4)`: the exposure and onset windows of the event that listed each; NaN if sure."""
    start, end, _, _, cut_off = cases.T
    windows = np.column_stack([start, end, np.full(len(cases), -np.inf), cut_off])
    rate, span = ascertainment.growth_rate, layout.incubation_steps * layout.step
    unbounded = start == -np.inf
    windows[(cut_off == np.inf) | (end <= cut_off - span) | (unbounded & (rate <= 0))] = np.nan
    # With no start to its exposure, a case cannot have been followed from it.
    by_onset = unbounded & ((cut_off == np.inf) | (rate < 0)) | (ascertainment.found_by == "onset")
    windows[by_onset] = (*OPEN, 0, 1) if rate else np.nan
    return windows


def _selections(
    cases: Floats, layout: Layout, ascertainment: Ascertainment
) -> tuple[Floats, np.ndarray]:
    """The distinct weights of those events, and each case's row among them, or -1."""
    windows = selection_windows(cases, layout, ascertainment)
    selected, rows = ~np.isnan(windows[:, 0]), np.full(len(cases), -1)
    distinct, rows[selected] = np.unique(windows[selected], axis=0, return_inverse=True)
    return delay_weights(distinct[:, :2], distinct[:, 2:], layout, ascertainment), rows


def untested(cases: Floats, layout: Layout, ascertainment: Ascertainment) -> SparseLikelihood:
    count, block = len(cases), layout.blocks["incubation"].values
    selections, rows = _selections(cases, layout, ascertainment)
    weights = np.vstack(
        [delay_weights(cases[:, :2], cases[:, 2:4], layout, ascertainment), selections]
    )
    forms = sparse.csr_array(np.pad(weights, ((0, 0), (block.start, 0))))
    forms.resize(len(weights), layout.value_count + 1)
    selected = np.flatnonzero(rows >= 0)
    divided = sparse.csr_array(
        (np.ones(len(selected)), (selected, count + rows[selected])), (count, len(weights))
    )
    return SparseLikelihood.linear(forms, sparse.eye_array(*divided.shape, format="csr") - divided)


def _courses(
    builder: Builder,
    case: Floats,
    results: Sequence[Result],
    layout: Layout,
    ascertainment: Ascertainment,
) -> Iterator[list[int]]:
    """A product for each step of onset, and each number of tests that came before exposure."""
    step, spans, delays = layout.step, dict(layout.tests), np.arange(layout.incubation_steps)
    start, end, onset_start, onset_end, _ = case.tolist()
    known = [time for time in (*case[:4], *(t for t, _, _ in results)) if math.isfinite(time)]
    if end == onset_end == math.inf:
        end = max(known) + step
    earliest = min(known) - max(span.steps for span in spans.values()) * step
    first = math.floor(max(onset_start, start, earliest) / step - 0.5)
    steps = math.ceil(min(onset_end, end + len(delays) * step) / step + 0.5) - first
    ill = overlap(onset_start, onset_end, first, steps, step)
    ill *= step / width_of(case[:4].reshape(2, 2), step).prod()
    before = first - delays[-1]
    exposed = overlap(start, end, before, steps + delays[-1], step)
    exposed *= ascertainment.tilt((before + np.arange(len(exposed))) * step)
    tested = [math.floor(time / step) for time, _, _ in results]
    false = [builder.chance(f"false_positive_rate.{kind}", 0, is_up) for _, kind, is_up in results]
    for onset in (first + np.flatnonzero(ill)).tolist():
        weights = ill[onset - first] * exposed[onset - delays - before]
        true = [
            builder.chance(f"sensitivity.{kind}", lag, is_up)
            if 0 <= lag < span.steps
            else otherwise
            for when, (_, kind, is_up), otherwise in zip(tested, results, false, strict=True)
            for span in [spans[kind]]
            for lag in [when - onset - span.first_step]
        ]
        too_early = np.searchsorted(tested, onset - delays, side="right")
        for count in np.unique(too_early[weights > 0]).tolist():
            yield [
                builder.incubation(weights * (too_early == count)),
                *false[:count],
                *true[count:],
            ]


def tested(
    cases: Floats, results: Sequence[Sequence[Result]], layout: Layout, ascertainment: Ascertainment
) -> SparseLikelihood:
    """Each case's results are in order of time."""
    builder = Builder(layout)
    selections, rows = _selections(cases, layout, ascertainment)
    for case, own, row in zip(cases, results, rows, strict=True):
        builder.record(
            builder.total(_courses(builder, case, own, layout, ascertainment)),
            builder.total([[builder.incubation(selections[row])]]) if row >= 0 else None,
        )
    return builder.build()
