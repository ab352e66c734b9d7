"""Someone's recent symptoms and results, and the least that the rules make of them."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epipool_client.inference.logs import Logs, TestResult
from epipool_models.kinds import is_antibody, keyword
from epipool_models.rules import Rules

# Judgements. After this many days an illness has stopped spreading, and a positive antigen test
# or a new onset is another one.
ILLNESS_DAYS = 14
_OVERRULING_NEGATIVES = 2
_NEVER = -(10**6)


def is_pcr(kind: str) -> bool:
    return keyword(kind) == "pcr"


class Signs(NamedTuple):
    """Days count from today, which is 0, and are in order. Antibody tests are not among them.

    onsets: every report of symptoms.
    results: with `step` as the day.
    still_ill, recovered: the days on which they said so.
    """

    onsets: Sequence[int] = ()
    results: Sequence[TestResult] = ()
    still_ill: Sequence[int] = ()
    recovered: Sequence[int] = ()

    @classmethod
    def ordered(
        cls, onsets: Iterable[int], results: Iterable[TestResult], *said: Iterable[int]
    ) -> "Signs":
        swabs = sorted(each for each in results if not is_antibody(each.kind))
        return cls(sorted(onsets), swabs, *map(sorted, said))

    @classmethod
    def of(cls, logs: Logs) -> "Signs":
        """Of the one person of `logs`."""
        events, today = logs.events, logs.steps - 1
        tests = zip(events.test_step - today, events.test_kind, events.test_positive, strict=True)
        results = (TestResult(int(d), logs.test_kinds[kind], bool(p)) for d, kind, p in tests)
        return cls.ordered(
            (np.flatnonzero(logs.observations.reported[0]) - today).tolist(), results
        )

    @property
    def positives(self) -> list[int]:
        return [each.step for each in self.results if each.positive]

    @property
    def negatives(self) -> list[int]:
        return [each.step for each in self.results if not each.positive]

    def began(self, rules: Rules) -> int | None:
        """The first report of the latest illness. Reports in close succession are of one."""
        began, reports = None, sorted({*self.onsets, *self.still_ill})
        for earlier, day in pairwise([_NEVER, *reports]):
            apart = day - earlier >= rules.symptom_days or any(
                earlier <= d < day for d in self.recovered
            )
            if day in self.onsets and (apart or began is None):
                began = day
        return began

    def first_positive(self, rules: Rules) -> TestResult | None:
        """Of the latest infection. A swab can stay positive for weeks after one is over."""
        first = None
        for each in self.results:
            if each.positive and (first is None or self._is_another(first, each, rules)):
                first = each
        return first

    def _is_another(self, first: TestResult, later: TestResult, rules: Rules) -> bool:
        since = later.step - first.step
        ill_again = any(
            first.step + rules.positive_days <= day <= later.step + rules.symptom_test_days
            and not any(day - rules.symptom_days < other < day for other in self.onsets)
            for day in self.onsets
        )
        return (
            since > rules.same_infection_days
            or (ill_again and since >= rules.positive_days)
            or (since >= ILLNESS_DAYS and not is_pcr(later.kind))
            or self._against(first, later.step) >= _OVERRULING_NEGATIVES
        )

    def _against(self, positive: TestResult, until: int = 0) -> int:
        """How many negative PCR tests have followed a positive that nothing else bears out."""
        start = positive.step
        since = [
            each for each in self.results if start <= each.step <= until and each is not positive
        ]
        borne_out = any(each.positive and (each.step < until or not until) for each in since)
        if is_pcr(positive.kind) or borne_out or any(d > start - ILLNESS_DAYS for d in self.onsets):
            return -1
        return sum(is_pcr(each.kind) and not each.positive for each in since)

    def doubts(self, rules: Rules) -> int | None:
        """The negative PCR tests since the latest positive, if that was rapid and symptomless."""
        first = self.first_positive(rules)
        return None if first is None or (count := self._against(first)) < 0 else count

    def is_overruled(self, rules: Rules) -> bool:
        return (self.doubts(rules) or 0) >= _OVERRULING_NEGATIVES

    def got_over(self, rules: Rules) -> int | None:
        """The day of a recent confirmed infection, if it is over and no sign has come since."""
        first = self.first_positive(rules)
        if (
            first is None
            or self.doubts(rules)
            or max(self.onsets, default=first.step) > -ILLNESS_DAYS
        ):
            return None
        return first.step if -rules.same_infection_days <= first.step <= -ILLNESS_DAYS else None

    def _fell_ill(self, rules: Rules) -> int | None:
        """As `began`, but symptoms that come and go are one illness unless tests say otherwise."""
        found = None
        for earlier, day in pairwise([_NEVER, *self.onsets]):
            well = any(earlier <= each < day for each in self.recovered)
            cleared = any(earlier <= each < day for each in self.negatives)
            confirmed = any(each >= day for each in self.positives)
            if day - earlier >= rules.symptom_test_days or well or (cleared and confirmed):
                found = day
        return found

    def start(self, rules: Rules) -> int | None:
        """The first sign of the latest illness, if that was recent."""
        first = self.first_positive(rules)
        days = [day for day in (first and first.step, self._fell_ill(rules)) if day is not None]
        one_illness = [day for day in days if day > max(days) - ILLNESS_DAYS]
        return min(one_illness) if days and max(days) > -2 * ILLNESS_DAYS else None

    def is_unconfirmed(self, rules: Rules) -> bool:
        """Whether the latest illness has had a negative test, and no positive that stands."""
        if (start := self.start(rules)) is None:
            return False
        negative = any(day >= start for day in self.negatives)
        return self.is_overruled(rules) or (negative and all(d < start for d in self.positives))

    def cleared_on(self, rules: Rules) -> int | None:
        """The day of the first negative that counts against the latest symptoms."""
        if not self.onsets or self._is_confirmed(self.onsets[-1], rules):
            return None
        from_day = self.onsets[-1] + rules.retest_days
        return next((day for day in self.negatives if day >= from_day), None)

    def _is_confirmed(self, onset: int, rules: Rules) -> bool:
        return any(
            day > onset - rules.symptom_test_days
            and sum(day <= other < onset for other in self.negatives) < _OVERRULING_NEGATIVES
            for day in self.positives
        )

    def days_for_positive(self, rules: Rules) -> int:
        """How many days at home are left, today included."""
        if (first := self.first_positive(rules)) is None or self.is_overruled(rules):
            return 0
        # A rapid test that is still positive shows that they still shed.
        rapid = [each.step + 2 for each in self.results if each.positive and not is_pcr(each.kind)]
        return max(first.step + rules.positive_days, *rapid, 0)

    def is_still_ill(self) -> bool:
        said = max(self.still_ill, default=-2)
        return said >= -1 and all(day < said for day in self.recovered)

    def has_recovered(self) -> bool:
        return bool(self.recovered) and self.recovered[-1] > max(
            [*self.onsets, *self.still_ill], default=_NEVER
        )

    def days_for_symptoms(self, rules: Rules) -> int:
        release = self.still_ill[-1] + 2 if self.is_still_ill() else 0
        if self.onsets:
            ends = [self.cleared_on(rules), self.recovered[-1] if self.has_recovered() else None]
            ruled = [self.onsets[-1] + rules.symptom_days, *(d + 1 for d in ends if d is not None)]
            release = max(release, min(ruled))
        return max(release, 0)

    def test_day(self, rules: Rules) -> int | None:
        """When symptoms call for a test: at once, and again if that came too early to count."""
        began = self.began(rules)
        if began is None or self.onsets[-1] <= -rules.symptom_test_days:
            return None
        since = [day for day in self.negatives if day >= began]
        if self._is_confirmed(began, rules) or (since and since[-1] >= began + rules.retest_days):
            return None
        return max(began + rules.retest_days, 0) if since else 0

    def room_from(self, most: int) -> int:
        """The first day on which another test would make at most that many in seven days."""
        days = [each.step for each in self.results]
        return max(days[-most] + 7, 0) if len(days) >= most else 0


class Circle(NamedTuple):
    """The others in one of someone's groups, in the order of its `TransmissionMarginals`.

    A name is that of a housemate whom this phone added, and is otherwise empty.
    """

    home: bool
    members: Sequence[tuple[str, Signs]]

    def ill(self, rules: Rules) -> list[tuple[int, str, Signs]]:
        """Each recent illness, with its first day, the latest last."""
        found = ((signs.start(rules), name, signs) for name, signs in self.members)
        return sorted(((d, name, s) for d, name, s in found if d is not None), key=lambda e: e[0])


class Circumstances(NamedTuple):
    """What a phone knows beyond the log, in its owner's days.

    days_ago: for the age in UTC days of a meeting, that in the owner's, where they differ.
    """

    signs: Signs
    circles: Sequence[Circle] = ()
    keeping_apart: bool = False
    days_ago: Sequence[tuple[int, int]] = ()
