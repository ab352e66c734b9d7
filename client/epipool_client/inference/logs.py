"""What one person's phone knows, on a grid of time steps, and a batch of such logs as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epipool_models.curves import Floats

Integers = NDArray[np.int64]

# A judgement, of a little over one incubation period.
# In a study, people may have been infected this long before anyone was following them.
LEAD_IN_DAYS = 7


class TestResult(NamedTuple):
    step: int
    kind: str
    positive: bool
    laboratory: bool = False  # it would have been entered whatever it was


TestResult.__test__ = False  # type: ignore[attr-defined]  # no pytest class, whatever its name


@dataclass(frozen=True, eq=False)
class Log:
    """One person's evidence. A value given per step may also be one number for all steps.

    contact_steps, contact_weights: meetings with strangers, one for each daily key, in step order.
    pair_weights: `(known partners, steps)`, the weight of contact with each.
    reported: where onsets were reported. Each report sums to one, over the steps of its window.
    watched: the share of each step in which an onset would have been reported.
    testing: the share of each step in which its owner would have entered a result.
    asked: 1 on the steps about which they were asked, so that any onset was reported.
    advised: 1 on the steps when their app advised a test.
    ill_at_home: the housemates' expected false onsets a day, over the last few days.
    background: each step's multiple of the learnt rate of exposure from the environment.
    logged_from: steps before this one use the curves' `earlier_rate` instead.
    seeded: whether the curves' `seeding` applies on step `logged_from`.
    force: each step's multiple of the curves' `unseen_reproduction`, as a hazard.
    imposed: a further chance of exposure on each step, which is given and not learnt.
    exposure_weight, never_weight: likelihood of exposure on each step, and of none.
    past_weight: odds that the person had the disease, and was done with it, before step 0.
    carried: `(steps, incubation steps, types)`, a factor left by evidence that has been forgotten.
    """

    steps: int
    contact_steps: ArrayLike = ()
    contact_weights: ArrayLike = ()
    pair_weights: ArrayLike = ()
    tests: Sequence[TestResult] = ()
    reported: ArrayLike = 0.0
    watched: ArrayLike = 1.0
    background: ArrayLike = 1.0
    logged_from: int = 0
    seeded: bool = False
    imposed: ArrayLike = 0.0
    exposure_weight: ArrayLike = 1.0
    never_weight: float = 1.0
    past_weight: float = 0.0
    carried: Floats | None = field(default=None, repr=False)
    force: ArrayLike = 0.0
    testing: ArrayLike = 0.0
    ill_at_home: ArrayLike = 0.0
    asked: ArrayLike = 0.0
    advised: ArrayLike = 0.0


class Events(NamedTuple):
    """Contacts and tests of a batch. Person `i` owns rows `start[i]` to `start[i + 1]` of each.

    Weights are indices into `Logs.weights`, where 0 stands for no contact.
    """

    contact_start: Integers
    contact_step: Integers
    contact_weight: Integers
    pair_start: Integers
    pair_weight: Integers  # (pairs, steps)
    test_start: Integers
    test_step: Integers
    test_kind: Integers
    test_positive: Integers
    test_laboratory: Integers


class Observations(NamedTuple):
    """The fields of `Log` that have one row for each person."""

    reported: Floats
    watched: Floats
    background: Floats
    imposed: Floats
    exposure_weight: Floats
    force: Floats
    testing: Floats
    ill_at_home: Floats
    asked: Floats
    advised: Floats
    logged_from: Floats
    seeded: Floats
    never_weight: Floats
    past_weight: Floats


_PER_STEP = 10  # the first fields of Observations


def _starts(rows: Sequence[Any]) -> Integers:
    return np.cumsum([0, *map(len, rows)], dtype=np.int64)


def _rows(start: Integers, people: slice | Integers) -> Integers:
    """The rows that some people own, one person after another."""
    first = start[:-1][people]
    counts = start[1:][people] - first
    offsets: Integers = np.repeat(first - (counts.cumsum() - counts), counts)
    return offsets + np.arange(len(offsets))


@dataclass(frozen=True, eq=False)
class Logs:
    """A batch of logs with the same number of steps."""

    observations: Observations
    events: Events
    carried: Floats  # (people, steps, incubation steps * types), or empty
    weights: Floats  # the distinct weights of contact
    test_kinds: tuple[str, ...]

    @classmethod
    def of(cls, logs: Sequence[Log], more_weights: ArrayLike = ()) -> "Logs":
        """`more_weights` are those of contact within groups, which `weights` must hold too."""
        steps = logs[0].steps
        columns = []
        for position, name in enumerate(Observations._fields):
            column = np.empty((len(logs), steps) if position < _PER_STEP else len(logs))
            for row, log in enumerate(logs):
                column[row] = getattr(log, name)
            columns.append(column)
        contact_steps = [np.asarray(log.contact_steps, dtype=np.int64) for log in logs]
        if any(np.any(np.diff(own, prepend=0, append=steps - 1) < 0) for own in contact_steps):
            raise ValueError(f"contacts must be in order, on steps 0 to {steps - 1}")
        contact_weights = np.concatenate([np.asarray(log.contact_weights, float) for log in logs])
        pairs = [np.asarray(log.pair_weights, dtype=float).reshape(-1, steps) for log in logs]
        pair_weights = np.concatenate(pairs)
        weights = np.union1d(
            np.concatenate([[0.0], contact_weights, pair_weights.ravel()]), more_weights
        )
        tests = [test for log in logs for test in sorted(log.tests)]
        kinds = tuple(sorted({test.kind for test in tests}))
        events = Events(
            _starts(contact_steps),
            np.concatenate(contact_steps),
            np.searchsorted(weights, contact_weights),
            _starts(pairs),
            np.searchsorted(weights, pair_weights),
            _starts([log.tests for log in logs]),
            np.array([test.step for test in tests], dtype=np.int64),
            np.array([kinds.index(test.kind) for test in tests], dtype=np.int64),
            np.array([test.positive for test in tests], dtype=np.int64),
            np.array([test.laboratory for test in tests], dtype=np.int64),
        )
        carried = np.empty((0, 0, 0))
        if given := [(i, log.carried) for i, log in enumerate(logs) if log.carried is not None]:
            carried = np.ones((len(logs), steps, given[0][1][0].size))
            for row, factor in given:
                carried[row] = factor.reshape(steps, -1)
        return cls(Observations(*columns), events, carried, weights, kinds)

    @property
    def people(self) -> int:
        return len(self.observations.reported)

    @property
    def steps(self) -> int:
        return int(self.observations.reported.shape[1])

    @cached_property
    def contact_key(self) -> Integers:
        """For each contact, `person * steps + step`: which of the batch's daily keys was shown."""
        owner = np.repeat(np.arange(self.people), np.diff(self.events.contact_start))
        return owner * self.steps + self.events.contact_step

    @cached_property
    def test_taker(self) -> Integers:
        return np.repeat(np.arange(self.people), np.diff(self.events.test_start))

    def is_of_kind(self, kind: str) -> NDArray[np.bool_]:
        """For each test."""
        return np.asarray(self.events.test_kind == (*self.test_kinds, kind).index(kind))

    def contacts_of(self, people: slice | Integers) -> Integers:
        return _rows(self.events.contact_start, people)

    def pairs_of(self, people: slice | Integers) -> Integers:
        return _rows(self.events.pair_start, people)

    def part(self, people: slice | Integers) -> "Logs":
        """Some of the people, as a batch of their own."""
        events = self.events
        contacts, pairs = self.contacts_of(people), self.pairs_of(people)
        tests = _rows(events.test_start, people)

        def starts(start: Integers) -> Integers:
            return np.append(0, (start[1:][people] - start[:-1][people]).cumsum())

        own = Events(
            starts(events.contact_start),
            events.contact_step[contacts],
            events.contact_weight[contacts],
            starts(events.pair_start),
            events.pair_weight[pairs],
            starts(events.test_start),
            events.test_step[tests],
            events.test_kind[tests],
            events.test_positive[tests],
            events.test_laboratory[tests],
        )
        observations = Observations(*(column[people] for column in self.observations))
        carried = self.carried[people] if len(self.carried) else self.carried
        return Logs(observations, own, carried, self.weights, self.test_kinds)
