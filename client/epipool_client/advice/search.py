"""The exact best policy over the coming days, by backward induction over every history.

It is the recursion for the expected cost in Tang (2020), section 6.
Each day a person may report symptoms, then takes at most one test, then isolates or not. Beliefs
are left unnormalised, so whatever is expected after a history is a dot product with its likelihood,
and a whole day's histories are one matrix product.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Floats

# A test must win by more than rounding could.
_MARGIN = 1e-9


class Option(NamedTuple):
    """One kind of test. Arrays are `(days, states)`, and `tracing` is weighted by the belief."""

    cost: float
    positive: Floats
    tracing: Floats  # what a positive saves, if it is the plan's first alarm


class Problem(NamedTuple):
    """Arrays end in `states`. All but `report` are weighted by the belief.

    report: `(days, states)`, the chance of reporting an onset. Today's is already known.
    isolation: `(days, states)`, the harm that a day of isolation averts, less its cost.
    staying_in: the same for remaining isolated beyond the last day.
    report_tracing: `(days, states)`, what a report saves, if it is the plan's first alarm.
    """

    belief: Floats
    report: Floats
    isolation: Floats
    staying_in: Floats
    report_tracing: Floats
    options: Mapping[str, Option]


class BestPlan(NamedTuple):
    """saving: of the best policy, against never testing, isolating or tracing.
    test_gain: for each kind on offer today, what taking it saves over not testing today.
    tests: `(day, kind)`, the policy's tests while none is positive and no symptoms come.
    """

    saving: float
    test_gain: dict[str, float]
    tests: tuple[tuple[int, str], ...]


class _Histories:
    """Every run of outcomes: on each day no test, or each kind's negative and positive."""

    def __init__(self, outcomes: Sequence[Floats], states: int) -> None:
        # Two half-length tables stand in for one that would not fit in memory.
        self.middle = len(outcomes) // 2
        self.tables = [np.ones((1, states))]
        self.quiet: list[NDArray[np.bool_]] = [np.ones(1, dtype=bool)]  # no positive so far
        for day, today in enumerate(outcomes):
            so_far = self.tables[0 if day == self.middle else day]
            self.tables.append((so_far[:, None] * today).reshape(-1, states))
            not_positive = (np.arange(len(today)) % 2 == 1) | (np.arange(len(today)) == 0)
            self.quiet.append(np.outer(self.quiet[-1], not_positive).ravel())

    def expect(self, values: Floats, days: int) -> Floats:
        """From `(rows, states)` to `(rows, histories)`, over the histories of the first `days`."""
        early = self.tables[self.middle if days > self.middle else 0]
        weighted = (values[:, None] * early).reshape(-1, values.shape[1])
        return (weighted @ self.tables[days].T).reshape(len(values), -1)


def _first_reports(report: Floats) -> list[Floats]:
    """For each day, `(day + 1, states)`: no report yet, then a first report on day 1, 2, ..."""
    by_day = [np.ones((1, report.shape[1]))]
    for chance in report[1:]:
        none, earlier = by_day[-1][:1], by_day[-1][1:]
        by_day.append(np.concatenate([none * (1 - chance), earlier, none * chance]))
    return by_day


def solve(problem: Problem, menus: Sequence[Sequence[str]]) -> BestPlan:
    """`menus` holds the kinds of test on offer on each day."""
    days, states = len(menus), len(problem.belief)
    offers = [[problem.options[kind] for kind in menu] for menu in menus]
    outcomes = []
    for day, offer in enumerate(offers):
        results = [each for o in offer for each in (1 - o.positive[day], o.positive[day])]
        outcomes.append(np.array([np.ones(states), *results]))
    histories, reports = _Histories(outcomes, states), _first_reports(problem.report[:days])

    # `value` is indexed by the day of the first report, and then by the history of tests.
    value = np.maximum(histories.expect(reports[-1] * problem.staying_in, days), 0)
    gains: list[Floats] = []
    for day in reversed(range(days)):
        report, offer, quiet = reports[day], offers[day], histories.quiet[day]
        isolation = histories.expect(report * problem.isolation[day], day + 1)
        value += np.maximum(isolation, 0, out=isolation)
        value = value.reshape(day + 1, -1, len(outcomes[day]))
        alarms = [report[0] * o.positive[day] * o.tracing[day] for o in offer]
        alarms.append(report[-1] * problem.report_tracing[day])
        before = histories.expect(np.vstack([report * problem.belief, *alarms]), day)
        chance, traced = before[: day + 1], before[day + 1 :] * quiet
        best = value[..., 0].copy()
        gain = np.empty((len(offer), len(quiet)))
        for k, option in enumerate(offer):
            tested = value[..., 2 * k + 1] + value[..., 2 * k + 2] - option.cost * chance
            tested[0] += traced[k]
            gain[k] = (tested[0] - value[0, :, 0]) / np.maximum(chance[0], 1e-300)
            np.maximum(best, tested, out=best)
        gains.insert(0, gain)
        if day:
            best[0] += best[-1] + traced[-1]
        value = best[: max(day, 1)]

    tests, history = [], 0
    for day, gain in enumerate(gains):
        choice = int(np.argmax([_MARGIN, *gain[:, history]]))
        if choice:
            tests.append((day, menus[day][choice - 1]))
        history = history * len(outcomes[day]) + max(2 * choice - 1, 0)
    today = dict(zip(menus[0], gains[0][:, 0].tolist(), strict=True))
    return BestPlan(float(value[0, 0]), today, tuple(tests))
