"""A line list: cases with an exposure window and an onset date."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from epipool.errors import InputError
from epipool.records import YES, People, Study, Tests
from epipool.simulation.checks import within
from epipool.simulation.disease import Disease
from epipool.simulation.outbreak import FIRST_DATE, Outbreak
from epipool.simulation.town import MAX_DAYS, MAX_PEOPLE
from epipool.simulation.truth import true_summary

_BATCH = 20_000
_RAREST_SEEN = 0.002  # give up if a smaller share of cases shows by the cut-off


@dataclass(frozen=True)
class CaseList:
    """How a simulated list of cases is drawn, for `simulate_cases`."""

    cases: int = 200  # in the list, after any cut-off
    days: int = 40  # over which exposures happen
    longest_window: int = 7  # windows are from 1 to this many days long
    growth_rate: float = 0.0  # of exposures, a day; negative for decline
    cut_off: bool = True  # the list ends with the last day, and lacks any later onset

    def __post_init__(self) -> None:
        within("cases", self.cases, 1, MAX_PEOPLE)
        within("days", self.days, 1, MAX_DAYS)
        within("longest_window", self.longest_window, 1, 365)
        within("growth_rate", self.growth_rate, -5, 5)


def simulate_cases(disease: Disease, case_list: CaseList, rng: np.random.Generator) -> Outbreak:
    """Only the disease's incubation period shapes the list."""
    batches: list[NDArray[np.int64]] = []
    found = 0
    while found < case_list.cases:
        batch = _draw(disease, case_list, rng)
        batches.append(batch[:, batch[-1] < case_list.days] if case_list.cut_off else batch)
        found += batches[-1].shape[1]
        if found < _RAREST_SEEN * _BATCH * len(batches):
            raise InputError(
                "almost no onset comes before the cut-off; use more days or slower growth"
            )
    count = case_list.cases
    start, end, exposure, onset = np.hstack(batches)[:, :count].astype(np.float64)
    people = People(
        ids=tuple(str(number) for number in range(1, count + 1)),
        exposure=np.column_stack([start, end]),
        onset=np.column_stack([onset, onset + 1]),
        followed=np.tile([np.nan, case_list.days if case_list.cut_off else np.nan], (count, 1)),
        infected=np.full(count, YES, np.int8),
        index_case=np.zeros(count, np.bool_),
    )
    study = Study(people, Tests.none(), None, FIRST_DATE)
    return Outbreak(
        study,
        true_summary(disease.on(case_list.days - 1)),
        exposure,
        onset,
        np.zeros(count, np.bool_),
    )


def _draw(disease: Disease, case_list: CaseList, rng: np.random.Generator) -> NDArray[np.int64]:
    """(4, _BATCH): each window's first day and the day after its last, exposure day, onset day."""
    days = case_list.days
    exposure = rng.choice(days, _BATCH, p=special.softmax(case_list.growth_rate * np.arange(days)))
    # A window is the cell that holds the exposure, in a grid laid down without regard to it. So it
    # says nothing more about the day than that it lies inside, even when cut at the ends.
    length = rng.integers(1, case_list.longest_window + 1, _BATCH)
    start = exposure - rng.integers(length)
    onset = exposure + disease.delay.draw_days(_BATCH, rng)
    if disease.change:
        day, later = disease.change
        onset = np.where(exposure >= day, exposure + later.delay.draw_days(_BATCH, rng), onset)
    return np.stack([np.maximum(start, 0), np.minimum(start + length, days), exposure, onset])
