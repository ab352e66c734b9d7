"""The arm in which everyone does as their phone advises."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from epipool.simulation import Day
from epipool.trial.design import Design, Mask, People
from epipool.trial.phones import Phones
from epipool_client.advice import Advice, advise
from epipool_client.advice.decide import planner_for
from epipool_client.advice.planner import Planner
from epipool_client.inference.messages import Inbox
from epipool_models.costs import Costs
from epipool_models.curves import Curves

# Only those offered a test need a plan, and plans are most of a trial's work.
OFFERS_PER_TEST = 2


class Advised:
    """Tests are offered in order of their value, and taken by those whose plan has one today."""

    def __init__(self, design: Design, seed: int, curves: Curves, costs: Costs) -> None:
        self.design, self.curves, self.costs = design, curves, costs
        self.phones = Phones(design, seed, curves)
        self._belief = np.empty(0)

    def _planner(self, rate: float) -> Planner:
        return planner_for(self.curves, self.costs, float(rate), 0)

    def _by_rate(self) -> Iterator[tuple[Planner, Mask]]:
        rates = self.phones.contact_rate
        return ((self._planner(rate), rates == rate) for rate in np.unique(rates))

    def advice(self, person: int, day: int, inbox: Inbox) -> Advice:
        log, own = self.phones.phone(person, day, inbox)
        rate = float(self.phones.contact_rate[person])
        return advise(self.curves, self.costs, log, own, contact_rate=rate)

    def queue(self, day: int, reported: Mask) -> People:
        self.phones.report(day, reported)
        self._belief, inbox = self.phones.read(day)
        value, supply = np.empty(len(reported)), self.design.tests_a_day
        for planner, people in self._by_rate():
            value[people] = planner.lone_test_value(self._belief[people], self.design.kind)
        offered = np.argsort(-value, kind="stable")[: OFFERS_PER_TEST * supply].tolist()
        takers = (person for person in offered if self.advice(person, day, inbox).test_in == 0)
        return np.fromiter(islice(takers, supply), dtype=np.int64)

    def isolate(self, day: int, tested: People, positive: Mask) -> Mask:
        self.phones.record_tests(day, tested, positive)
        belief, rates = self._belief, self.phones.contact_rate
        for person, result in zip(tested, positive, strict=True):
            planner = self._planner(rates[person])
            belief[person] = planner.after_result(belief[person], self.design.kind, result)
        isolated = np.zeros(len(rates), dtype=bool)
        for planner, people in self._by_rate():
            isolated[people] = planner.isolates(belief[people])
        return isolated

    def evening(self, today: Day) -> None:
        self.phones.sync(today)
