"""What one person should do, from the plan, their signs and the evidence."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from epipool_client.advice.evidence import weigh_evidence
from epipool_client.advice.outlook import look_out
from epipool_client.advice.planner import Plan, Planner
from epipool_client.advice.signs import Circumstances, Signs, is_pcr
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
        known: Circumstances | None = None,
    ) -> None:
        self.planner, self.rules = planner, rules
        self.known = known or Circumstances(Signs.of(logs))
        self.signs = self.known.signs
        self.tested_today = any(each.step == 0 for each in self.signs.results)
        self.outlook = look_out(planner.courses, logs, inbox, marginals)
        self.evidence = weigh_evidence(planner, self.outlook, self.known, rules, quiet_multiple)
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
    def infectiousness(self) -> float:
        return float(np.sum(self.outlook.belief * self.planner.infectiousness[0]))

    @property
    def would_isolate(self) -> bool:
        """Today, if they met as many people as most do."""
        costs = self.planner.costs
        harm = self.infectiousness * costs.contact_rate * costs.infection
        return bool(self.evidence.enough[0]) and harm > costs.isolation_day

    @cached_property
    def plan(self) -> Plan:
        return self.planner.plan(self.outlook, tested_today=self.tested_today)

    @cached_property
    def test(self) -> NextTest:
        signs, rules = self.signs, self.rules
        # One of the week's tests is kept for symptoms, or to confirm a positive.
        soonest, unhurried = (signs.room_from(max(rules.weekly_tests - n, 1)) for n in (0, 1))
        began = signs.began(rules)
        used = [day for day in (*signs.onsets, *signs.positives) if -7 < day != began]
        if rules.weekly_tests > 1 and began is not None and not used:
            # Tests that the person took unasked do not use up the one for symptoms.
            soonest *= any(day >= began for day in signs.negatives)
        # A result cannot shorten the days that follow a positive.
        unhurried = max(unhurried, self.days_for_positive)
        planned = [
            NextTest(max(day, unhurried), kind, "least_cost")
            for day, kind in self.plan.tests
            if max(day, unhurried) < self.planner.days and self.evidence.enough[max(day, unhurried)]
            if day >= self.days_for_positive
        ]
        if (due := signs.test_day(rules)) is not None:
            sooner = [test for test in planned if test.day in range(due + 1)]
            day, kind = sooner[0][:2] if sooner else (max(due, soonest), self._best_swab())
            return NextTest(day if kind else None, kind, "symptoms")
        pcr = next(filter(is_pcr, self.planner.positive), None)
        if pcr and (doubts := signs.doubts(rules)) is not None:
            day = max(soonest, int(bool(doubts) and self.tested_today))
            if day < self.days_for_positive:
                return NextTest(day, pcr, "confirmation")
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
        if any(day > -self.rules.symptom_test_days for day in [*results, *self.signs.onsets]):
            return None
        if not days or self.evidence.current < self.rules.suspect_chance:
            return None
        kind = self._best_swab()
        # An operator withdraws a kind by pricing it high.
        if kind is None or planner.costs.test(kind) > len(days) * planner.costs.isolation_day:
            return None
        silent = (planner.silent[: planner.days] * self.outlook.belief).sum(axis=2)
        chance = np.sum(silent * planner.positive[kind], axis=1)
        day = max(
            min(int(chance.argmax()), days[-1]), self.signs.room_from(self.rules.weekly_tests)
        )
        return NextTest(day, kind, "contact")
