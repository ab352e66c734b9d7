"""What every arm of a trial shares, and the daily loop."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from epipool.simulation import Day, Disease, Epidemic, Town
from epipool.simulation.checks import within
from epipool_models.families.model import DEFAULT_THRESHOLD

Mask = NDArray[np.bool_]
People = NDArray[np.int64]

# Each phone's log holds the whole trial.
MAX_PEOPLE, MAX_DAYS, MAX_CONTACTS = 10_000, 120, 5_000_000


@dataclass(frozen=True)
class Design:
    """The disease's first kind of test is the one on offer. Results come within the morning."""

    town: Town = field(
        default_factory=lambda: Town(people=300, days=35, strangers=8, stranger_spread=1.3)
    )
    disease: Disease = field(default_factory=lambda: Disease(top_fifth_share=0.2))
    tests_a_day: int = 3
    quarantine_days: int = 10
    at_home: bool = False  # whether the isolated still meet their housemates
    threshold: float = DEFAULT_THRESHOLD

    def __post_init__(self) -> None:
        within("people", self.town.people, 2, MAX_PEOPLE)
        within("days", self.town.days, 1, MAX_DAYS)
        contacts = self.town.contacts_a_day() * self.town.days
        within("the number of meetings in an outbreak", round(contacts), 0, MAX_CONTACTS)
        within("tests_a_day", self.tests_a_day, 0, MAX_PEOPLE)
        within("quarantine_days", self.quarantine_days, 1, MAX_DAYS)

    @property
    def kind(self) -> str:
        return self.disease.tests[0].kind

    def epidemic(self, seed: int) -> Epidemic:
        return Epidemic(self.disease, self.town, np.random.default_rng(seed))


class Policy(Protocol):
    """A policy sees reports, results and meetings, and never who is infected."""

    def queue(self, day: int, reported: Mask) -> People:
        """Who wants a test this morning, the most urgent first."""

    def isolate(self, day: int, tested: People, positive: Mask) -> Mask:
        """Who isolates today. `positive` has one entry for each of `tested`."""

    def evening(self, today: Day) -> None:
        """Learn the day's meetings. News reaches contacts overnight."""


class TrialOutcome(NamedTuple):
    infections: int
    isolation_days: int
    tests: int


def run_outbreak(design: Design, seed: int, policy: Policy) -> TrialOutcome:
    epidemic = design.epidemic(seed)
    isolation_days = tests = 0
    for day in range(design.town.days):
        tested = policy.queue(day, epidemic.reports())[: design.tests_a_day]
        positive = epidemic.test(design.kind, day)
        entered = tested[epidemic.enters(design.kind, day, positive)[tested]]
        isolated = policy.isolate(day, entered, positive[entered])
        policy.evening(epidemic.step(isolated, at_home=design.at_home))
        isolation_days += int(isolated.sum())
        tests += len(tested)
    return TrialOutcome(int(np.isfinite(epidemic.exposure_day).sum()), isolation_days, tests)
