"""The baselines: fixed rules for cases, with or without quarantine of all their contacts."""

import numpy as np

from epipool.simulation import Day, Meetings
from epipool.trial.design import Design, Mask, People

CASE_DAYS = 10  # of isolation, from the onset or else from the positive test
TRACED_DAYS_BEFORE = 2  # contacts count from this long before that same day
CONTACT_TEST_DAY = 5  # after the last contact
TESTS_AFTER_SYMPTOMS = 2
_NEVER = -(10**6)


class FixedRules:
    """Tests go to people with symptoms, then to quarantined contacts, and the rest at random.

    Someone who has tested positive is neither tested nor quarantined again. Only meetings between
    two people with the app are traced.
    """

    def __init__(self, design: Design, seed: int, *, tracing: bool) -> None:
        self.design, self.tracing = design, tracing
        epidemic = design.epidemic(seed)
        self._random, self._has_app = epidemic.random, epidemic.has_app
        people = design.town.people
        self.onset = np.full(people, _NEVER)
        self.last_contact = np.full(people, _NEVER)
        self.last_test = np.full(people, _NEVER)
        self.case_from = np.full(people, _NEVER)  # for those who have tested positive
        self.tests_owed = np.zeros(people, dtype=np.int64)
        self._new_cases = np.zeros(people, dtype=bool)
        self._meetings: list[Meetings] = []

    def _ill(self, day: int) -> Mask:
        return np.asarray(day < self.onset + CASE_DAYS)

    def _quarantined(self, day: int) -> Mask:
        recent = day <= self.last_contact + self.design.quarantine_days
        return np.asarray(recent & (self.case_from == _NEVER))

    def awaits_test(self, day: int) -> Mask:
        """Who has symptoms that tests have yet to settle."""
        return np.asarray(self._ill(day) & (self.tests_owed > 0))

    def queue(self, day: int, reported: Mask) -> People:
        self.onset[reported], self.tests_owed[reported] = day, TESTS_AFTER_SYMPTOMS
        due = self.last_contact + CONTACT_TEST_DAY
        contact = self._quarantined(day) & (due <= day) & (self.last_test < due)
        rank = np.select([self.awaits_test(day), contact], [0, 1], 2)
        order = np.argsort(rank + self._random("queue", day).random(len(rank)))
        return np.asarray(order[self.case_from[order] == _NEVER])

    def isolate(self, day: int, tested: People, positive: Mask) -> Mask:
        self.last_test[tested] = day
        self.tests_owed[tested] -= 1
        cases = tested[positive]
        self.case_from[cases] = np.where(self._ill(day), self.onset, day)[cases]
        self._new_cases[cases] = True
        confirmed: Mask = day < self.case_from + CASE_DAYS
        return self._ill(day) | confirmed | self._quarantined(day)

    def evening(self, today: Day) -> None:
        met = today.meetings
        self._meetings.append(met.where(self._has_app[met.a] & self._has_app[met.b]))
        self.onset[today.reported_onset] = today.day
        if self.tracing and self._new_cases.any():
            for day, met in enumerate(self._meetings):
                traced = self._new_cases & (day >= self.case_from - TRACED_DAYS_BEFORE)
                contacts = np.concatenate([met.b[traced[met.a]], met.a[traced[met.b]]])
                self.last_contact[contacts] = np.maximum(self.last_contact[contacts], day)
        self._new_cases[:] = False
