"""Who lives in the town, whom they meet, and when they are tested."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special

from epipool.errors import InputError
from epipool.records import Contacts
from epipool.simulation.checks import probabilities, within

MAX_PEOPLE = 1_000_000
MAX_DAYS = 3_650
_WEIGHT_LEVELS = 16
_WORKING_DAYS = 5  # day 0 is a Monday


@dataclass(frozen=True)
class Screening:
    """When one kind of test is taken. Symptoms prompt it whether they are logged or not."""

    daily_rate: float = 0.03  # anyone's chance of a test on any day
    after_onset: float = 0.8  # the chance of a test after symptoms begin
    delay: int = 1  # the fewest days from symptoms to that test
    longer: int = 0  # it takes up to this many days more, each alike

    def __post_init__(self) -> None:
        probabilities(self, "daily_rate", "after_onset")
        within("the delay of a test after onset", self.delay, 0, MAX_DAYS)
        within("the further delay of a test after onset", self.longer, 0, 30)
        if self.delay % 1 or self.longer % 1:
            raise InputError(f"the delay of a test after onset is {self.delay}, not whole days")


@dataclass(frozen=True)
class Habits:
    """What people log. The defaults are those of ideal users. A positive is always entered."""

    logged_onsets: float = 1.0  # the chance that an onset of any illness is logged
    logged_negatives: float = 1.0
    stop_testing: float = 0.0  # the share of people who take no test after a positive

    def __post_init__(self) -> None:
        probabilities(self, "logged_onsets", "logged_negatives", "stop_testing")


@dataclass(frozen=True)
class ContactTable:
    """Recorded contacts. Their first day becomes day 0, and they repeat to fill the days."""

    ids: tuple[str, ...]
    contacts: Contacts

    def __post_init__(self) -> None:
        if not len(self.contacts.time):
            raise InputError("the contact table has no usable rows")


@dataclass(frozen=True)
class Town:
    """Who lives in a simulated town, how they meet, and who has the app and is tested."""

    people: int = 2000
    days: int = 40
    household_sizes: tuple[float, ...] = (0.28, 0.35, 0.16, 0.14, 0.05, 0.02)  # shares of 1, 2, ...
    household_weight: float = 3.0
    workplace_size: int = 0  # colleagues all meet each weekday; 0 for no workplaces
    working_share: float = 0.6
    workplace_weight: float = 1.0
    strangers: float = 4.0  # a person's mean number a day, of mean weight 1
    stranger_spread: float = 0.0  # the SD of the log of those weights
    uptake: float = 1.0  # everyone spreads the disease, but only this share is recorded
    screening: Screening | Mapping[str, Screening] = field(default_factory=Screening)  # or by kind
    contact_table: ContactTable | None = None  # replaces `people` and every other contact
    habits: Habits = field(default_factory=Habits)

    def __post_init__(self) -> None:
        if self.contact_table is not None:
            object.__setattr__(self, "people", len(self.contact_table.ids))
        within("people", self.people, 1, MAX_PEOPLE)
        within("days", self.days, 1, MAX_DAYS)
        for share in self.household_sizes:
            within("a share of household_sizes", share, 0)
        if self.household_sizes and not sum(self.household_sizes):
            raise InputError("household_sizes are all zero")
        within("the largest household", len(self.household_sizes), 0, 50)
        within("household_weight", self.household_weight, 1e-6, 1e6)
        within("workplace_size", self.workplace_size, 0, 200)
        within("workplace_weight", self.workplace_weight, 1e-6, 1e6)
        within("strangers", self.strangers, 0, 200)
        within("stranger_spread", self.stranger_spread, 0, 3)
        probabilities(self, "working_share", "uptake")

    def screening_for(self, kind: str) -> Screening:
        """A kind that a mapping leaves out is never taken."""
        if isinstance(self.screening, Screening):
            return self.screening
        return self.screening.get(kind, Screening(daily_rate=0, after_onset=0))

    def contacts_a_day(self) -> float:
        """Roughly, on a working day."""
        if table := self.contact_table:
            return len(table.contacts.time) / (float(np.ptp(np.floor(table.contacts.time))) + 1)
        shares = np.array(self.household_sizes or [1.0])
        sizes = np.arange(1, len(shares) + 1)
        housemates = float(shares @ (sizes * (sizes - 1)) / (shares @ sizes))
        colleagues = self.working_share * max(self.workplace_size - 1, 0)
        return self.people * (housemates + colleagues + self.strangers) / 2


@dataclass(frozen=True)
class Meetings:
    """One day's contacts; each array has one entry for each."""

    a: NDArray[np.int64]
    b: NDArray[np.int64]
    weight: NDArray[np.float64]
    known: NDArray[np.bool_]
    at_home: NDArray[np.bool_]

    def where(self, chosen: NDArray[np.bool_] | NDArray[np.int64]) -> "Meetings":
        """The meetings that a mask or an index picks."""
        return Meetings(*(column[chosen] for column in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence["Meetings"]) -> "Meetings":
        """The meetings of all the parts, one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Meetings(*(np.concatenate(column) for column in columns))


def _alike(pairs: NDArray[np.int64], weight: float, *, known: bool, at_home: bool) -> Meetings:
    a, b = pairs
    count = len(a)
    return Meetings(a, b, np.full(count, float(weight)), *np.tile([[known], [at_home]], count))


def _lognormal_levels(spread: float) -> NDArray[np.float64]:
    """The means of equally likely slices of a lognormal distribution whose mean is 1."""
    edges = special.ndtri(np.linspace(0, 1, _WEIGHT_LEVELS + 1))
    return np.asarray(np.diff(special.ndtr(edges - spread)) * _WEIGHT_LEVELS).round(4)


def _pairs_within(members: NDArray[np.int64], group: NDArray[np.int64]) -> NDArray[np.int64]:
    """(2, pairs): every two members of each group. A group's members must be adjacent."""
    pairs = [np.empty((2, 0), np.int64)]
    for gap in range(1, len(members)):
        first = np.flatnonzero(group[gap:] == group[:-gap])
        if not len(first):
            break
        pairs.append(np.stack([members[first], members[first + gap]]))
    return np.concatenate(pairs, axis=1)


class ContactNetwork:
    """A town's fixed ties, and each day's meetings."""

    def __init__(self, town: Town, rng: np.random.Generator) -> None:
        self._town = town
        everyone = np.arange(town.people, dtype=np.int64)
        shares = np.array(town.household_sizes or [1.0])
        sizes = 1 + rng.choice(len(shares), town.people, p=shares / shares.sum())
        household = np.repeat(everyone, sizes)[: town.people]
        self.household: NDArray[np.int64] = household
        pairs = _pairs_within(everyone, household)
        self._at_home = _alike(pairs, town.household_weight, known=True, at_home=True)
        workers = rng.permutation(everyone)[: round(town.working_share * town.people)]
        pairs = _pairs_within(workers, everyone[: len(workers)] // max(town.workplace_size, 1))
        self._at_work = _alike(pairs, town.workplace_weight, known=True, at_home=False)
        self._recorded = _by_day(town.contact_table.contacts) if town.contact_table else []

    def meetings(self, day: int, rng: np.random.Generator) -> Meetings:
        if self._recorded:
            return self._recorded[day % len(self._recorded)]
        people = self._town.people
        count = rng.poisson(people * self._town.strangers / 2) if people > 1 else 0
        a = rng.integers(people, size=count)
        b = (a + rng.integers(1, max(people, 2), size=count)) % people
        strangers = _alike(np.stack([a, b]), 1, known=False, at_home=False)
        if spread := self._town.stranger_spread:
            strangers.weight[:] = rng.choice(_lognormal_levels(spread), count)
        at_work = [self._at_work] if day % 7 < _WORKING_DAYS else []
        return Meetings.joined([self._at_home, *at_work, strangers])


def _by_day(contacts: Contacts) -> list[Meetings]:
    day = np.floor(contacts.time).astype(np.int64)
    day -= day.min()
    at_home = np.zeros(len(day), np.bool_)
    everything = Meetings(contacts.a, contacts.b, contacts.weight, contacts.known, at_home)
    rows = np.split(np.argsort(day, kind="stable"), np.cumsum(np.bincount(day))[:-1])
    return [everything.where(chosen) for chosen in rows]
