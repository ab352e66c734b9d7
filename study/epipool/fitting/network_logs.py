"""A study with contacts as a network of phones' logs, on one grid."""

import math
from dataclasses import replace

import numpy as np

from epipool.crowd.network import Network, connect
from epipool.errors import InputError
from epipool.exact.windows import overlap
from epipool.fitting.alignment import aligned
from epipool.fitting.households import households_of, living_together
from epipool.records import NO, YES, Study
from epipool_client.inference.logs import LEAD_IN_DAYS, Log, TestResult
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import MAX_STEPS

_WEIGHT_DIGITS = 3  # each distinct weight has its own table of chances


def _without_evidence(log: Log) -> Log:
    return replace(
        log, tests=(), reported=0.0, watched=0.0, testing=0.0, exposure_weight=1.0, never_weight=1.0
    )


def _extent(study: Study, step: float) -> tuple[int, int, int]:
    """The first step of follow-up, the first on which exposure can come, and the steps from it."""
    people, contacts = study.people, study.contacts
    assert contacts is not None
    instants = [contacts.time, study.tests.time]
    starts = np.concatenate([*instants, people.followed[:, 0], people.onset[:, 0]])
    windows = [people.followed[:, 1], people.onset[:, 1], people.exposure[:, 1]]
    ends = np.concatenate([*instants, people.onset[:, 0], *(w - 1e-9 for w in windows)])
    start = math.floor(np.nanmin([*starts, *ends[np.isfinite(ends)]]) / step)
    lead_in = math.ceil(LEAD_IN_DAYS / step)
    earliest_exposure = np.nanmin([*people.exposure[:, 0] / step, start - lead_in])
    first = math.floor(max(earliest_exposure, start - 4 * lead_in))
    return start, first, math.floor(np.nanmax(ends) / step) + 1 - first


def is_aligned(study: Study, step: float) -> bool:
    """Whether each household keeps its own time, and the calendar is not used.

    One that was enrolled for a case is followed from then. A cohort needs its calendar to learn
    how much infection was about, and gives that up only if it would not otherwise fit.
    """
    enrolled = any(each.code == "index_cases_unmarked" for each in study.findings)
    if enrolled or study.people.index_case.any():
        return True
    return _extent(study, step)[2] > MAX_STEPS and bool(np.isfinite(study.people.followed).all())


class StudyGrid:
    def __init__(self, study: Study, step: float) -> None:
        self.is_aligned = is_aligned(study, step)
        study = aligned(study) if self.is_aligned else study
        assert study.contacts is not None
        people = study.people
        self.study, self.step, self.households = study, step, households_of(people)
        self.start, self.first, self.steps = _extent(study, step)
        if self.steps > MAX_STEPS:
            latest = people.ids[
                np.nan_to_num(
                    np.fmax(
                        *people.onset.T,
                    ),
                    nan=-np.inf,
                ).argmax()
            ]
            raise InputError(
                f"the study runs for {self.steps * step:g} days, and people who meet may be "
                f"followed for {MAX_STEPS * step:g}; the last onset is that of {latest!r}. Check "
                "for a mistyped year, or a household number that is used twice. Households of "
                "different years need --index-case, or followed_from and followed_to"
            )
        self.days = np.floor((self.first + np.arange(self.steps)) * step).astype(np.int64)
        whole_days = range(
            math.ceil(self.first * step), math.floor((self.first + self.steps) * step)
        )
        self.contacts = living_together(
            self.households, study.contacts, len(people.ids), whole_days
        )

    def _share(self, start: float, end: float) -> np.ndarray:
        return overlap(start, end, self.first, self.steps, self.step)

    def _own(self, person: int, tests: list[TestResult]) -> Log:
        people = self.study.people
        followed_from, followed_to = people.followed[person]
        if np.isnan(followed_from):
            followed_from = self.start * self.step
        followed = watched = self._share(followed_from, followed_to)
        reported = np.zeros(self.steps)
        onset_start, onset_end = people.onset[person]
        if not (np.isnan(onset_start) and np.isnan(onset_end)):
            window = self._share(onset_start, onset_end)
            reported = window / window.sum()
            # The table holds a first onset only, so a true one after a false one goes unseen.
            watched = np.maximum(watched * self._share(np.nan, onset_end), window)

        exposure_weight = self._share(*people.exposure[person])
        infected = people.infected[person] == YES or people.index_case[person]
        if infected:
            exposure_weight *= self._share(np.nan, followed_to) > 0
        elif people.infected[person] == NO:
            exposure_weight = 1 - self._share(np.nan, followed_to)
        elif np.any(np.isfinite(people.exposure[person])):
            infected = True
        logged_from = math.floor(followed_from / self.step) - self.first
        # A stated window may reach back further than the lead-in does.
        exposed_from = np.fmin(people.exposure[person, 0], followed_from - LEAD_IN_DAYS)
        for bound in (people.exposure[person, 1], onset_end):
            exposed_from = np.fmin(exposed_from, bound - LEAD_IN_DAYS)
        return Log(
            self.steps,
            tests=tests,
            reported=reported,
            watched=watched,
            testing=followed,
            background=self._share(exposed_from, np.nan),
            logged_from=logged_from,
            seeded=logged_from == self.start - self.first,
            exposure_weight=exposure_weight,
            never_weight=0.0 if infected else 1.0,
        )

    def _steps(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(np.floor(times / self.step) - self.first, dtype=np.int64)

    def _connect(self, own: list[Log], match_repeats: bool) -> Network:
        contacts, own, dependants = self.contacts, list(own), {}
        for listed, unlisted in self.households:
            host = min(listed, key=lambda person: own[person].logged_from)
            own += [_without_evidence(own[host])] * len(unlisted)
            dependants[host] = unlisted
        distinct, which = np.unique(contacts.weight, return_inverse=True)
        weight = np.array([float(f"{w:.{_WEIGHT_DIGITS}g}") for w in distinct])[which]
        known = contacts.known
        if match_repeats:
            pair = np.minimum(contacts.a, contacts.b) * len(own) + np.maximum(
                contacts.a, contacts.b
            )
            _, which, meetings = np.unique(pair, return_inverse=True, return_counts=True)
            known = known | (meetings[which] > 2)
        homes, steps = [each.members for each in self.households], self._steps(contacts.time)
        network = connect(own, steps, contacts.a, contacts.b, weight, known, homes)
        return replace(network, dependants=dependants)

    def followed(self) -> Floats:
        """`(people, steps)`: when each one's exposure is tallied. That takes in the lead-in."""
        starts = np.nan_to_num(self.study.people.followed[:, 0], nan=self.start * self.step)
        windows = zip(starts - LEAD_IN_DAYS, self.study.people.followed[:, 1], strict=True)
        return np.array([self._share(*window) for window in windows])

    def network(self, match_repeats: bool = False) -> Network:
        tests = self.study.tests
        taken: list[list[TestResult]] = [[] for _ in self.study.people.ids]
        for person, step, kind, positive in zip(
            tests.person, self._steps(tests.time), tests.kind, tests.positive, strict=True
        ):
            taken[person].append(TestResult(int(step), kind, bool(positive)))
        return self._connect([self._own(*each) for each in enumerate(taken)], match_repeats)

    def enrolment(self, match_repeats: bool = False) -> Network | None:
        """The same people with only the evidence for which they were enrolled, if there is any.

        That is each index case's infection and onset. Its likelihood is divided out of the whole.
        """
        index_case = self.study.people.index_case
        if not index_case.any():
            return None
        own = [replace(self._own(person, []), testing=0.0) for person in range(len(index_case))]
        for person in np.flatnonzero(~index_case):
            own[person] = _without_evidence(own[person])
        return self._connect(own, match_repeats)
