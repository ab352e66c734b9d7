"""An outbreak, one day at a time, open to isolation and tests on demand."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epipool.simulation.disease import EARLIER_DAYS, SENSITIVITY_DAYS, SHEDDING_DAYS, Disease
from epipool.simulation.town import ContactNetwork, Meetings, Town

_TOP_FIFTH = 0.2
# Another illness shows in a housemate this many days later, and then spares them for a fortnight.
_COLD_DELAYS, _COLD_IMMUNITY = (1, 5), 14


@dataclass(frozen=True)
class Day:
    """What happened on one day, to people with the app and without."""

    day: int
    meetings: Meetings  # those that isolation did not prevent
    reported_onset: NDArray[np.bool_]  # (people,), true or false alike
    exposed: NDArray[np.bool_]  # (people,): first exposed on this day; nobody can observe this
    fell_ill: NDArray[np.bool_] | None = None  # (people,): whether they reported it or not


class Epidemic:
    """Call `step` for each day.

    Every random number belongs to a person, a day or a meeting, never to a place in a sequence.
    So two epidemics built from equal generators differ only by what their policies change.
    """

    def __init__(self, disease: Disease, town: Town, rng: np.random.Generator) -> None:
        self.disease, self.town = disease, town
        self.day = 0  # the next day to be simulated
        self._seed = rng.integers(2**32, size=4).tolist()
        self._network = ContactNetwork(town, self.random("network"))
        self.household = self._network.household

        people = town.people
        self.has_app = self.random("uptake").random(people) < town.uptake
        self.incubation_days, self.asymptomatic, self.hazard_factor = self._courses(disease)

        self.exposure_day: NDArray[np.float64] = np.full(people, np.nan)  # NaN until exposed
        self._cold_day = np.full(people, -np.inf)  # of the latest or the next from a housemate
        earlier = self.random("earlier")
        for day in range(-EARLIER_DAYS, 0):
            self._expose(earlier.random(people) < disease.earlier_rate, day)

    def _courses(self, disease: Disease) -> tuple[Any, NDArray[np.bool_], NDArray[np.float64]]:
        """Each person's incubation period, lack of symptoms and level of infectiousness."""
        people, top = self.town.people, disease.top_fifth_share
        asymptomatic = self.random("symptoms").random(people) < disease.asymptomatic_share
        in_top_fifth = self.random("spreaders").random(people) < _TOP_FIFTH
        level = np.where(in_top_fifth, top / _TOP_FIFTH, (1 - top) / (1 - _TOP_FIFTH))
        return (
            disease.delay.draw_days(people, self.random("incubation")),
            asymptomatic,
            level * np.where(asymptomatic, disease.asymptomatic_ratio, 1.0),
        )

    def _by_variant(self, of: Callable[[Disease], NDArray[np.float64]]) -> NDArray[np.float64]:
        """(people,): each one's value under the disease that they caught, or would catch today."""
        if not self.disease.change:
            return of(self.disease)
        day, later = self.disease.change
        return np.where(np.fmin(self.exposure_day, self.day) >= day, of(later), of(self.disease))

    def random(self, purpose: str, day: int = 0) -> np.random.Generator:
        """A generator fixed by the seed, the purpose and the day; a policy may draw its own."""
        return np.random.default_rng([*self._seed, zlib.crc32(purpose.encode()), day])

    @property
    def onset_day(self) -> NDArray[np.float64]:
        """(people,): NaN until exposed, and notional for the asymptomatic."""
        return np.asarray(self.exposure_day + self.incubation_days)

    def hazard(self, day: int) -> NDArray[np.float64]:
        """(people,): each person's hazard to a contact of weight 1 on a day up to `self.day`."""
        on_curve = self._by_variant(
            lambda of: self._on_curve(of.hazard(), SHEDDING_DAYS[0], day, 0)
        )
        return np.asarray(self.hazard_factor * on_curve)

    def step(self, isolated: NDArray[np.bool_] | None = None, *, at_home: bool = False) -> Day:
        """Simulate the next day. The `isolated` meet nobody, or only housemates if `at_home`."""
        day, disease, people = self.day, self.disease.on(self.day), self.town.people
        if self.disease.change and self.disease.change[0] == day:
            courses = self.incubation_days, self.asymptomatic, self.hazard_factor
            for own, new in zip(courses, self._courses(disease), strict=True):
                np.copyto(own, new, where=np.isnan(self.exposure_day))
        meetings = self._network.meetings(day, self.random("meetings", day))
        thresholds = self.random("transmission", day).standard_exponential((2, len(meetings.a)))
        if isolated is not None:
            happens = ~(isolated[meetings.a] | isolated[meetings.b]) | (meetings.at_home & at_home)
            meetings, thresholds = meetings.where(happens), thresholds[:, happens]

        reached = self.random("background", day).random(people) < disease.background_rate
        if day == 0:
            reached |= self.random("seeding").random(people) < disease.seeding
        hazard, dose = self.hazard(day), meetings.weight**disease.weight_exponent
        reached[meetings.b[thresholds[0] < dose * hazard[meetings.a]]] = True
        reached[meetings.a[thresholds[1] < dose * hazard[meetings.b]]] = True
        exposed = self._expose(reached, day)

        cold = self._colds()
        today = Day(day, meetings, self.reports(), exposed, cold | self._true_onsets())
        self._pass_on(cold)
        self.day += 1
        return today

    def _true_onsets(self) -> NDArray[np.bool_]:
        return np.asarray((self.onset_day == self.day) & ~self.asymptomatic)

    def _colds(self) -> NDArray[np.bool_]:
        draws = self.random("false onset", self.day).random(self.town.people)
        return np.asarray(
            (draws < self.disease.on(self.day).false_onset_rate) | (self._cold_day == self.day)
        )

    def _pass_on(self, cold: NDArray[np.bool_]) -> None:
        self._cold_day[cold] = self.day
        rng, people = self.random("colds at home", self.day), self.town.people
        sources = np.bincount(self.household, cold)[self.household]
        caught = rng.random(people) >= (1 - self.disease.on(self.day).false_onset_spread) ** sources
        caught &= self._cold_day < self.day - _COLD_IMMUNITY
        self._cold_day[caught] = (
            self.day + rng.integers(*_COLD_DELAYS, people, endpoint=True)[caught]
        )

    def reports(self) -> NDArray[np.bool_]:
        """(people,): who reports an onset on the morning of `self.day`, before its contacts.

        The day's `reported_onset` adds the few who are exposed and fall ill within that day.
        """
        logs = self.random("logging", self.day).random(self.town.people)
        ill = self._true_onsets() | self._colds()
        return np.asarray(ill & (logs < self.town.habits.logged_onsets))

    def enters(self, kind: str, day: int, positive: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """(people,): who would enter that day's result, if they took the test."""
        draws = self.random(f"enter {kind}", day).random(self.town.people)
        return np.asarray(positive | (draws < self.town.habits.logged_negatives))

    def test(self, kind: str, day: int) -> NDArray[np.bool_]:
        """(people,): who would test positive on a day; index it by who takes the test.

        `day` may be `self.day`, since a day's own exposures cannot show in its tests.
        """

        def chances(disease: Disease) -> NDArray[np.float64]:
            assay = {assay.kind: assay for assay in disease.tests}[kind]
            return self._on_curve(
                assay.sensitivity(), SENSITIVITY_DAYS[0], day, 1 - assay.specificity
            )

        chance = self._by_variant(chances)
        return self.random(f"result {kind}", day).random(self.town.people) < chance

    def _expose(self, reached: NDArray[np.bool_], day: int) -> NDArray[np.bool_]:
        first_time: NDArray[np.bool_] = reached & np.isnan(self.exposure_day)
        self.exposure_day[first_time] = day
        return first_time

    def _on_curve(
        self, curve: NDArray[np.float64], first_day: int, day: int, elsewhere: float
    ) -> NDArray[np.float64]:
        if not 0 <= day <= self.day:
            raise ValueError(f"day {day} is outside the days simulated so far, 0 to {self.day}")
        position = day - self.onset_day - first_day
        covered = (self.exposure_day < day) & (position >= 0) & (position < len(curve))
        values = np.full(self.town.people, elsewhere, np.float64)
        values[covered] = curve[position[covered].astype(np.int64)]
        return values
