"""What one person should do, from the plan, their signs and the evidence."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epipool_client.advice.evidence import weigh_evidence
from epipool_client.advice.outlook import look_out
from epipool_client.advice.planner import Plan, Planner
from epipool_client.advice.signs import Signs
from epipool_client.inference.groups import TransmissionMarginals
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_models.kinds import is_antibody
from epipool_models.rules import Rules


class NextTest(NamedTuple):
    day: int | None
    kind: str | None
    rule: str


class Situation:
    """`logs` holds one person. Isolation needs no plan of tests, which is most of the work."""

    def __init__(
        self,
        planner: Planner,
        rules: Rules,
        logs: Logs,
        inbox: Inbox,
        quiet_multiple: float = 1.0,
        marginals: TransmissionMarginals | None = None,
    ) -> None:
        self.planner, self.rules = planner, rules
        self.tested_today = logs.steps - 1 in logs.events.test_step
        self.outlook = look_out(planner.courses, logs, inbox, marginals)
        ruled = (rules.positive_days, rules.symptom_days, 2 * rules.symptom_test_days)
        self.signs = Signs.of(logs, max(len(planner.curves.shedding), *ruled))
        self.evidence = weigh_evidence(planner, self.outlook, self.signs, rules, quiet_multiple)
        self.days_for_positive = self.signs.days_for_positive(rules)
        self.days_for_symptoms = self.signs.days_for_symptoms(rules)

    @cached_property
    def isolation_days(self) -> list[int]:
        paying = self.planner.isolation_days(self.outlook.belief)
        least = range(max(self.days_for_positive, self.days_for_symptoms))
        return sorted({*least, *(day for day in paying if self.evidence.enough[day])})

    @property
    def rule(self) -> str:
        if self.days_for_positive:
            return "positive_test"
        if self.days_for_symptoms:
            return "symptoms"
        return "least_cost" if self.evidence.enough[0] else "no_evidence"

    @cached_property
    def plan(self) -> Plan:
        return self.planner.plan(self.outlook, tested_today=self.tested_today)

    @cached_property
    def test(self) -> NextTest:
        # A result cannot shorten the days that follow a positive.
        planned = [
            NextTest(day, kind, "least_cost")
            for day, kind in self.plan.tests
            if day >= self.days_for_positive and self.evidence.enough[day]
        ]
        if (due := self.signs.test_day(self.rules)) is not None:
            sooner = [test for test in planned if test.day in range(due + 1)]
            day, kind = sooner[0][:2] if sooner else (due, self._best_swab())
            return NextTest(day if kind else None, kind, "symptoms")
        if planned:
            return planned[0]
        if suspects := self._suspects_test():
            return suspects
        if self.days_for_positive:
            return NextTest(None, None, "positive_test")
        return NextTest(None, None, "least_cost" if self.evidence.enough[0] else "no_evidence")

    def _best_swab(self) -> str | None:
        planner, belief = self.planner, self.outlook.belief
        worth = {
            kind: float(planner.lone_test_value(belief, kind)) - planner.costs.test(kind)
            for kind in planner.positive
            if not is_antibody(kind)
        }
        return max(worth, key=worth.__getitem__, default=None)

    def _suspects_test(self) -> NextTest | None:
        """Someone kept at home on a contact's evidence alone gets a test, on its likeliest day."""
        planner, days = self.planner, self.isolation_days
        results = self.signs.positives + self.signs.negatives
        if any(day > -self.rules.symptom_test_days for day in results + self.signs.onsets):
            return None
        if not days or self.evidence.current < self.rules.suspect_chance:
            return None
        kind = self._best_swab()
        # An operator withdraws a kind by pricing it high.
        if kind is None or planner.costs.test(kind) > len(days) * planner.costs.isolation_day:
            return None
        silent = (planner.silent[: planner.days] * self.outlook.belief).sum(axis=2)
        chance = np.sum(silent * planner.positive[kind], axis=1)
        return NextTest(min(int(chance.argmax()), days[-1]), kind, "contact")
