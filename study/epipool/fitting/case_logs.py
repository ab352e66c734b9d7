"""A list of cases as phones' logs. Each has its own short grid, and no contacts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epipool.fitting.grid import overlap
from epipool.records import Study
from epipool_client.inference.logs import Log, TestResult
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

Window = tuple[float, float]


@dataclass(frozen=True)
class Case:
    """Times are days from a grid line near the case, so that cases alike compare equal.

    Open bounds are infinite.
    """

    exposure: Window
    onset: Window
    cut_off: float  # the list holds no onset after this
    tests: tuple[tuple[float, str, bool], ...]


def cases_of(study: Study, step: float) -> list[Case]:
    people, tests = study.people, study.tests
    taken: list[list[tuple[float, str, bool]]] = [[] for _ in people.ids]
    for person, *test in zip(tests.person, tests.time, tests.kind, tests.positive, strict=True):
        taken[person].append(tuple(test))
    times = np.column_stack([people.exposure, people.onset, people.followed[:, 1]])
    times = np.where(np.isnan(times), [-np.inf, np.inf, -np.inf, np.inf, np.inf], times)
    cases = []
    for row, own in zip(times.tolist(), taken, strict=True):
        known = [time for time in row if math.isfinite(time)] or [time for time, _, _ in own] or [0]
        origin = math.floor(min(known) / step) * step
        start, end, onset_start, onset_end, cut_off = (time - origin for time in row)
        if onset_end == math.inf and cut_off < math.inf:
            # Followed, with no onset seen: censored, not selected.
            onset_start, cut_off = cut_off if onset_start == -math.inf else onset_start, math.inf
        shifted = tuple((time - origin, kind, bool(positive)) for time, kind, positive in own)
        cases.append(Case((start, end), (onset_start, onset_end), max(cut_off, onset_end), shifted))
    return cases


def _log(
    exposure: Window, onset: Window, reach: Window, step: float, growth_rate: float
) -> tuple[Log, int]:
    """A case whose exposure matters only within `reach`, and the first step of its grid."""
    first = math.floor(reach[0] / step - 0.5)
    last = max(time for time in (reach[1], *onset) if math.isfinite(time))
    steps = math.ceil(last / step + 0.5) - first
    prior = overlap(*exposure, first, steps, step)
    prior *= np.exp(growth_rate * step * (np.arange(steps) - (steps if growth_rate > 0 else 0)))
    remaining: Floats = prior[::-1].cumsum()[::-1]
    log = Log(
        steps,
        reported=overlap(*onset, first, steps, step),
        late_weight=float(onset[1] == math.inf),
        background=0.0,
        imposed=np.divide(prior, remaining, out=np.zeros(steps), where=remaining > 0),
        never_weight=0.0,
        is_case=True,
    )
    return log, first


def evidence_log(case: Case, layout: Layout, growth_rate: float) -> Log:
    step = layout.step
    span = layout.incubation_steps * step
    test_times = [time for time, _, _ in case.tests]
    known = [
        time for time in (*case.exposure, *case.onset, *test_times) if math.isfinite(time)
    ] or [0]
    # Only an onset that is bounded below rules the earliest exposures out.
    earliest = max(
        case.exposure[0], case.onset[0] - span if case.onset[1] < math.inf else -math.inf
    )
    if earliest == -math.inf:
        earliest = min(known) - span - max((s.steps for _, s in layout.tests), default=0) * step
    latest = min(case.exposure[1], case.onset[1], max(known))
    log, first = _log(case.exposure, case.onset, (earliest, latest), step, growth_rate)
    tests = [TestResult(math.floor(time / step) - first, *rest) for time, *rest in case.tests]  # type: ignore[arg-type]
    return replace(log, tests=tests)


def selection_log(case: Case, layout: Layout, growth_rate: float) -> Log | None:
    """The event that put the case on the list: an onset by the cut-off. None if it was certain."""
    step, (start, end), cut_off = layout.step, case.exposure, case.cut_off
    if start == -math.inf and growth_rate and cut_off == math.inf:
        # Such a case was not followed from an exposure, but found by its onset.
        cut_off = case.onset[1]
    horizon = cut_off - layout.incubation_steps * step
    if end <= horizon or cut_off == math.inf or (start == -math.inf and growth_rate <= 0):
        return None
    reach = (max(start, horizon), min(end, cut_off))
    log, first = _log(case.exposure, (-math.inf, cut_off), reach, step, growth_rate)
    # Anyone exposed before the grid has had their onset by now.
    grid_start, grid_end = first * step, min(end, (first + log.steps) * step)
    if start >= grid_start:
        return log
    if not growth_rate:
        return replace(log, past_weight=(grid_start - start) / (grid_end - grid_start))
    before = -math.expm1(growth_rate * (start - grid_start))
    return replace(log, past_weight=before / math.expm1(growth_rate * (grid_end - grid_start)))
