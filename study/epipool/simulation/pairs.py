"""Transmission pairs: two onset dates, and for some a window round the infectee's exposure."""

from dataclasses import dataclass

import numpy as np

from epipool.records import YES, People, Study, Tests
from epipool.simulation.checks import probabilities, within
from epipool.simulation.disease import SHEDDING_DAYS, Disease
from epipool.simulation.outbreak import FIRST_DATE, Outbreak
from epipool.simulation.town import MAX_PEOPLE
from epipool.simulation.truth import true_summary

_DAYS = 40  # over which infectors are exposed


@dataclass(frozen=True)
class PairList:
    pairs: int = 200
    dated_share: float = 0.5  # of infectees, whose exposure has a window
    longest_window: int = 4

    def __post_init__(self) -> None:
        within("pairs", self.pairs, 1, MAX_PEOPLE)
        within("longest_window", self.longest_window, 1, 365)
        probabilities(self, "dated_share")


def simulate_pairs(disease: Disease, pair_list: PairList, rng: np.random.Generator) -> Outbreak:
    """Infectors meet someone new on a day near their onset, and meetings that infect are kept."""
    count, chance = pair_list.pairs, -np.expm1(-disease.hazard())
    found = np.empty((2, 0), np.int64)
    while found.shape[1] < count:
        incubation = disease.delay.draw_days(count, rng)
        lag = rng.choice(SHEDDING_DAYS, count, p=chance / chance.sum())
        found = np.hstack([found, np.array([incubation, lag])[:, incubation + lag > 0]])
    infector_onset = rng.integers(_DAYS, size=count) + found[0, :count].astype(float)
    exposure = infector_onset + found[1, :count]
    onset = exposure + disease.delay.draw_days(count, rng)
    length = rng.integers(1, pair_list.longest_window + 1, count)
    start = np.where(
        rng.random(count) < pair_list.dated_share, exposure - rng.integers(length), np.nan
    )
    unknown = np.full((count, 2), np.nan)
    people = People(
        ids=tuple(str(number) for number in range(1, count + 1)),
        exposure=np.column_stack([start, start + length]),
        onset=np.column_stack([onset, onset + 1]),
        followed=unknown,
        infected=np.full(count, YES, np.int8),
        index_case=np.zeros(count, np.bool_),
        infector_exposure=unknown,
        infector_onset=np.column_stack([infector_onset, infector_onset + 1]),
    )
    study = Study(people, Tests.none(), None, FIRST_DATE)
    return Outbreak(study, true_summary(disease), exposure, onset, np.zeros(count, np.bool_))
