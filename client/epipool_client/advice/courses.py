"""The courses that an infection may be on, as seen from today.

The future depends on the past only through the onset day and the type, and on whether exposure was
today, since that shows in neither today's tests nor today's contacts.
"""

from functools import lru_cache

import numpy as np

from epipool_client.inference.evidence import likelihood_ratio, onsets, results
from epipool_client.inference.logs import Integers
from epipool_client.inference.tables import hazard_by_type
from epipool_models.curves import Curves, Floats


def on_curve(curve: Floats, first: int, lags: Integers, elsewhere: float = 0.0) -> Floats:
    """`curve`, which starts at lag `first`, at each of `lags`. Its other axes come last."""
    padded = np.concatenate([curve, np.full((1, *curve.shape[1:]), elsewhere)])
    position = lags - first
    return padded[np.where((position >= 0) & (position < len(curve)), position, -1)]


class Courses:
    """Arrays over `(courses, types)`. Days count from today, which is 0.

    The rows are the onset days of earlier exposures, then those of an exposure today. Row 0 has an
    onset so long ago that nothing shows, so it also stands for never having been infected.
    """

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.hazard = hazard_by_type(curves)
        self.types = self.hazard.shape[1]
        self.symptomatic = np.arange(self.types) < self.types // 2
        self.unreported = likelihood_ratio(onsets.chances(curves)[0, 0])[0, onsets.SILENCE]
        self.incubation_days = len(curves.incubation)
        shedding_end = curves.shedding_first_step + len(curves.shedding)
        ends = [test.first_step + len(test.sensitivity) for test in curves.tests.values()]
        # A meeting is followed up until the longest incubation period has passed.
        self.traced_days = self.incubation_days
        self.oldest = max(1, shedding_end + self.traced_days, *ends)
        earlier = np.arange(-self.oldest, self.incubation_days)
        self.onset = np.concatenate([earlier, np.arange(self.incubation_days)])
        self.exposed_today = np.arange(len(self.onset)) >= len(earlier)
        self.days = self.incubation_days + max(shedding_end, 0)  # after these nobody sheds

    def rows(self, steps: int) -> Integers:
        """`(steps, incubation days)`: the course of each exposure step and incubation period."""
        onset = np.add.outer(np.arange(1 - steps, 1), np.arange(self.incubation_days))
        rows = np.maximum(onset + self.oldest, 0)
        rows[-1] = np.flatnonzero(self.exposed_today)
        return np.asarray(rows)

    def infectiousness(self, days: int) -> Floats:
        """`(days, courses, types)`: the chance that a contact of weight 1 transmits."""
        lags = np.arange(days)[:, None] - self.onset
        chance = on_curve(-np.expm1(-self.hazard), self.curves.shedding_first_step, lags)
        chance[0, self.exposed_today] = 0
        return chance

    def positive(self, kind: str, days: int) -> Floats:
        """`(days, courses)`: the chance of a positive result."""
        positive = results.chances(self.curves, kind)[:, results.POSITIVE]
        lags = np.arange(days)[:, None] - self.onset
        chance = on_curve(positive[1:], self.curves.tests[kind].first_step, lags, positive[0])
        chance[0, self.exposed_today] = positive[0]
        return chance

    def silent(self, days: int) -> Floats:
        """`(days, courses, types)`: the chance that no true onset is reported after today."""
        begun = (self.onset > 0) & (self.onset <= np.arange(days)[:, None])
        return np.where(begun[..., None] & self.symptomatic, self.unreported, 1.0)


@lru_cache(maxsize=4)
def courses_of(curves: Curves) -> Courses:
    return Courses(curves)
