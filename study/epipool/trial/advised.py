"""The arm in which everyone with the app does as their phone advises."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from epipool.simulation import Day
from epipool.trial.design import Design, Mask, People
from epipool.trial.phones import TrialPhones
from epipool.trial.rules import FixedRules
from epipool_client.advice.decide import DEFAULT_RULES, planner_for
from epipool_client.advice.planner import Planner
from epipool_client.advice.situation import Situation
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_models.costs import Costs
from epipool_models.curves import Curves
from epipool_models.rules import Rules

# Only those offered a test need a plan, and plans are most of a trial's work.
OFFERS_PER_TEST = 2


class Advised:
    """Tests go to people with symptoms, then in order of their value to those advised to take one.

    People without the app behave as they do with no tracing.
    """

    def __init__(
        self, design: Design, seed: int, curves: Curves, costs: Costs, rules: Rules = DEFAULT_RULES
    ) -> None:
        self.design, self.curves, self.costs, self.rules = design, curves, costs, rules
        self.phones = TrialPhones(design, seed, curves)
        self._others = FixedRules(design, seed, tracing=False)
        self._last_sign = np.full(design.town.people, -np.inf)  # an onset or a positive
        self._belief, self._inbox = self.phones.read(0)

    def _planner(self, rate: float) -> Planner:
        return planner_for(self.curves, self.costs, float(rate), 0)

    def _by_rate(self) -> Iterator[tuple[Planner, Mask]]:
        rates = self.phones.contact_rate
        return ((self._planner(rate), rates == rate) for rate in np.unique(rates))

    def situation(self, person: int, day: int, inbox: Inbox) -> Situation:
        log, own = self.phones.phone(person, day, inbox)
        planner, multiple = self._planner(self.phones.contact_rate[person]), self.phones.multiple
        company = self.phones.company(person, day)
        return Situation(planner, self.rules, Logs.of([log]), own, multiple, *company)

    def queue(self, day: int, reported: Mask) -> People:
        has_app, supply = self.phones.has_app, self.design.tests_a_day
        self.phones.report(day, reported)
        self._last_sign[reported] = day
        self._belief, self._inbox = self.phones.read(day)
        value = np.empty(len(reported))
        for planner, people in self._by_rate():
            value[people] = planner.lone_test_value(self._belief[people], self.design.kind)

        def is_owed(person: int) -> bool:
            if not has_app[person]:
                return bool(self._others.awaits_test(day)[person])
            if day - self._last_sign[person] >= self.rules.symptom_test_days:
                return False
            return self.situation(person, day, self._inbox).signs.test_day(self.rules) == 0

        ill = [person for person in self._others.queue(day, reported).tolist() if is_owed(person)]
        ranked = (p for p in np.argsort(-value, kind="stable").tolist() if has_app[p])
        offered = islice((p for p in ranked if p not in ill), OFFERS_PER_TEST * supply)
        takers = (p for p in offered if self.situation(p, day, self._inbox).test.day == 0)
        return np.fromiter(islice(chain(ill, takers), supply), dtype=np.int64)

    def isolate(self, day: int, tested: People, positive: Mask) -> Mask:
        self.phones.record_tests(day, tested, positive)
        self._last_sign[tested[positive]] = day
        # Nobody else can be told to isolate, so only these are asked.
        asked = day - self._last_sign < max(self.rules.positive_days, self.rules.symptom_days)
        asked[tested] = True
        for planner, people in self._by_rate():
            asked[people] |= planner.isolates(self._belief[people])
        has_app = self.phones.has_app
        isolated = self._others.isolate(day, tested, positive) & ~has_app
        for person in np.flatnonzero(asked & has_app).tolist():
            isolated[person] = 0 in self.situation(person, day, self._inbox).isolation_days
        return isolated

    def evening(self, today: Day) -> None:
        self._last_sign[today.reported_onset] = today.day
        self._others.evening(today)
        self.phones.sync(today)
