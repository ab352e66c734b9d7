"""The owner's recent symptoms and results, and the least that the rules make of them."""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.logs import Logs
from epipool_models.kinds import is_antibody
from epipool_models.rules import Rules


class Signs(NamedTuple):
    """Days count from today, which is 0, and are in order. Antibody tests are not among them."""

    onsets: list[int]
    positives: list[int]
    negatives: list[int]

    @classmethod
    def of(cls, logs: Logs, days: int) -> "Signs":
        """Of the one person of `logs`, over that many days."""
        events, today = logs.events, logs.steps - 1
        is_swab = np.array([not is_antibody(kind) for kind in logs.test_kinds], dtype=bool)
        swabs, positive = is_swab[events.test_kind], events.test_positive > 0
        found = (
            np.flatnonzero(logs.observations.reported[0]),
            events.test_step[swabs & positive],
            events.test_step[swabs & ~positive],
        )
        return cls(*((steps[steps > today - days] - today).tolist() for steps in found))

    def cleared_on(self, rules: Rules) -> int | None:
        """The day of the first negative that counts against the latest symptoms."""
        if not self.onsets or self._is_confirmed(self.onsets[-1], rules):
            return None
        from_day = self.onsets[-1] + rules.retest_days
        return next((day for day in self.negatives if day >= from_day), None)

    def _is_confirmed(self, onset: int, rules: Rules) -> bool:
        return bool(self.positives) and self.positives[-1] > onset - rules.symptom_test_days

    def days_for_positive(self, rules: Rules) -> int:
        """How many days at home are left, today included."""
        return max(self.positives[-1] + rules.positive_days, 0) if self.positives else 0

    def days_for_symptoms(self, rules: Rules) -> int:
        if not self.onsets:
            return 0
        release, cleared = self.onsets[-1] + rules.symptom_days, self.cleared_on(rules)
        return max(release if cleared is None else min(release, cleared + 1), 0)

    def test_day(self, rules: Rules) -> int | None:
        """When symptoms call for a test: at once, and again if that came too early to count."""
        if not self.onsets or self.onsets[-1] <= -rules.symptom_test_days:
            return None
        began = self.onsets[-1]
        for earlier in reversed(self.onsets):  # reports in close succession are one illness
            if began - earlier < rules.symptom_days:
                began = earlier
        since = [day for day in self.negatives if day >= began]
        if self._is_confirmed(began, rules) or (since and since[-1] >= began + rules.retest_days):
            return None
        return max(began + rules.retest_days, 0) if since else 0
