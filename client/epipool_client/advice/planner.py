"""From a belief and the costs to the daily isolation rule and a plan of tests.

These are the decisions of Tang (2020), section 6.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_client.advice.courses import courses_of, on_curve
from epipool_client.advice.outlook import Outlook, by_symptoms
from epipool_client.advice.savings import tracing_savings
from epipool_client.advice.search import BestPlan, Option, Problem, solve
from epipool_client.inference.evidence import onsets
from epipool_client.inference.generic_test import GENERIC
from epipool_models.costs import Costs
from epipool_models.curves import Curves, Floats

# The horizon of Tang (2020), section 6.
PLAN_DAYS = 7
# Each further kind multiplies the histories by about ten.
_KINDS_ON_LATER_DAYS = 2


class Plan(NamedTuple):
    expected_cost: float
    test_gain: dict[str, float]  # as in `BestPlan`
    tests: tuple[tuple[int, str], ...]
    tracing: dict[str, float]  # for each kind, the expected saving from a positive today


class Planner:
    """What holds for everyone with these curves, costs and rate of contacts."""

    def __init__(
        self, curves: Curves, costs: Costs, contact_rate: float, seed: int, days: int = PLAN_DAYS
    ) -> None:
        self.curves, self.costs, self.days = curves, costs, days
        self.contact_rate = contact_rate
        self.courses = courses = courses_of(curves)
        self.savings = tracing_savings(curves, costs, seed)
        span = max(courses.days, days) + 1
        self.infectiousness = courses.infectiousness(span)
        self.harm = self.infectiousness * contact_rate * costs.infection
        self.silent = courses.silent(span)
        self.positive = {
            kind: courses.positive(kind, days) for kind in curves.tests if kind != GENERIC
        }

        # Beyond the plan, someone who is not isolated stays out unless they have symptoms.
        later = np.arange(days, span)[:, None, None]
        ill = (courses.onset[:, None] <= later) & courses.symptomatic
        self.later_cost = np.minimum(self.harm[days:], np.where(ill, costs.isolation_day, np.inf))

        # Tests and reports tell apart only the course and, for onsets in the plan, symptoms.
        count = len(courses.onset)
        self._reporting = np.flatnonzero((courses.onset > 0) & (courses.onset < days))
        self._course = np.concatenate([np.arange(count), self._reporting])
        true_onset = courses.onset[self._course] == np.arange(days)[:, None]
        true_onset[:, :count] = False
        self._report = onsets.chances(curves)[0, 0, true_onset.astype(int), onsets.REPORT]

    def isolates(self, belief: Floats) -> NDArray[np.bool_]:
        """The daily rule of section 6, today, for beliefs of shape `(..., courses, types)`."""
        return np.asarray(np.tensordot(belief, self.harm[0], 2) > self.costs.isolation_day)

    def lone_test_value(self, belief: Floats, kind: str) -> Floats:
        """What a test today would save by isolation alone, were it the plan's only test.

        It is one matrix product for any number of beliefs, so it can rank a queue.
        """
        days = np.arange(self.days)[:, None, None]
        worth = self.harm[: self.days] - self.costs.isolation_day
        onset_day = (self.courses.onset[:, None] == days[1:]) & self.courses.symptomatic
        onset_day = onset_day * (1 - self.courses.unreported)
        decisions = np.concatenate(
            [worth * self.silent[: self.days]]
            + [worth[day:] * ill for day, ill in enumerate(onset_day, 1)]
        )
        untested = np.tensordot(belief, decisions, ((-2, -1), (1, 2)))
        chance = self.positive[kind][0, :, None]
        positive = np.tensordot(belief, decisions * chance, ((-2, -1), (1, 2)))
        tested = np.maximum(positive, 0) + np.maximum(untested - positive, 0)
        return np.asarray((tested - np.maximum(untested, 0)).sum(axis=-1))

    def isolation_days(self, belief: Floats) -> list[int]:
        """The days on which the rule isolates, if neither symptoms nor results come."""
        still = self.silent * belief
        worth = (still * (self.harm - self.costs.isolation_day)).sum(axis=(1, 2))
        return [int(day) for day in np.flatnonzero(worth > 0)]

    def plan(self, outlook: Outlook, *, tested_today: bool = False) -> Plan:
        problem = self._problem(outlook)
        kinds = sorted(problem.options)
        if len(later := kinds) > _KINDS_ON_LATER_DAYS:
            alone = {kind: self._solve(problem, [], [kind]).saving for kind in kinds}
            later = sorted(kinds, key=lambda kind: -alone[kind])[:_KINDS_ON_LATER_DAYS]
        solution = self._solve(problem, [] if tested_today else kinds, later)
        unchecked = self.harm[: self.days].sum(axis=0) + self.later_cost.sum(axis=0)
        return Plan(
            float(np.sum(outlook.belief * unchecked)) - solution.saving,
            solution.test_gain,
            solution.tests,
            {kind: float(o.positive[0] @ o.tracing[0]) for kind, o in problem.options.items()},
        )

    def _solve(self, problem: Problem, today: list[str], later: list[str]) -> BestPlan:
        return solve(problem, [today, *[later] * (self.days - 1)])

    def _on_states(self, values: Floats) -> Floats:
        """From `(..., courses, types)`, or 2 in place of types, to the search's `(..., states)`."""
        split = by_symptoms(values)
        merged = split[..., 0] + split[..., 1]
        merged[..., self._reporting] = split[..., self._reporting, 1]
        return np.concatenate([merged, split[..., self._reporting, 0]], axis=-1)

    def _staying_in(self, belief: Floats) -> Floats:
        """What it saves to stay isolated after the plan, until an infection would be harmless."""
        harm, cost = self.harm[self.days :], self.costs.isolation_day
        live = belief * self.harm.any(axis=0)
        dangerous = np.flatnonzero(np.tensordot(harm, live, 2) > cost * live.sum())
        length = dangerous[-1] + 1 if len(dangerous) else 0
        return np.asarray(belief * (self.later_cost[:length].sum(axis=0) - cost * length))

    def _problem(self, outlook: Outlook) -> Problem:
        belief, threshold = self._on_states(outlook.belief), self.costs.tracing_threshold
        joints, worths = [], []
        for leads, saving in zip((outlook.infectees, outlook.infectors), self.savings, strict=True):
            untraced = leads.joint.sum(axis=(1, 2)) <= threshold
            joints.append(self._on_states(leads.joint[untraced]))
            # Contacts hear at their next daily sync.
            delay = np.arange(1, self.days + 1)[:, None] + leads.age[untraced]
            worths.append(on_curve(saving, 0, delay))
        joint, worth = np.concatenate(joints), np.concatenate(worths, axis=1)

        def tracing(alarm: Floats) -> Floats:
            crosses = alarm @ joint.T > threshold * (alarm @ belief)[:, None]
            return np.asarray((crosses * worth) @ joint)

        options = {}
        for kind, chance in self.positive.items():
            positive = chance[:, self._course]
            options[kind] = Option(self.costs.test(kind), positive, tracing(positive))
        averted = outlook.belief * (self.harm[: self.days] - self.costs.isolation_day)
        return Problem(
            belief,
            self._report,
            self._on_states(averted),
            self._on_states(self._staying_in(outlook.belief)),
            tracing(self._report),
            options,
        )
