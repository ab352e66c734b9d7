"""The disease that is simulated. Curves are functions of whole days since the onset date."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from epipool.errors import InputError
from epipool.simulation.checks import probabilities, within
from epipool.simulation.incubation import FAMILIES, Incubation

SHEDDING_DAYS = np.arange(-7, 17)
SENSITIVITY_DAYS = np.arange(-7, 36)
EARLIER_DAYS = 7


@dataclass(frozen=True)
class Plateau:
    """A logistic rise at `start` and fall `duration` later; all four are in days."""

    start: float
    duration: float
    rise: float
    fall: float

    def __post_init__(self) -> None:
        within("a curve's start", self.start, -365, 365)
        within("a curve's duration", self.duration, 0)
        within("a curve's rise", self.rise, 1e-6)
        within("a curve's fall", self.fall, 1e-6)

    def log_at(self, days: NDArray[np.int64]) -> NDArray[np.float64]:
        """The logarithm of the shape, at these days since onset."""
        rising = special.log_expit((days - self.start) / self.rise)
        falling = special.log_expit((self.start + self.duration - days) / self.fall)
        return np.asarray(rising + falling)


@dataclass(frozen=True)
class Assay:
    """One kind of test."""

    kind: str
    plateau_level: float
    plateau: Plateau
    specificity: float

    def __post_init__(self) -> None:
        # A study's reader folds case, so any other name would not match its truth key.
        if not re.fullmatch(r"[a-z0-9][a-z0-9_-]*", self.kind):
            raise InputError(f"the test kind {self.kind!r} must be lower-case letters and digits")
        probabilities(self, "plateau_level", "specificity")

    def sensitivity(self) -> NDArray[np.float64]:
        """The chance of a positive on each of SENSITIVITY_DAYS."""
        return self.plateau_level * np.exp(self.plateau.log_at(SENSITIVITY_DAYS))


PCR = Assay("pcr", 0.9, Plateau(-2.5, 13.0, 0.8, 3.0), 0.998)
ANTIGEN = Assay("antigen", 0.75, Plateau(-1.0, 7.0, 0.7, 1.5), 0.995)
ANTIBODY = Assay("antibody", 0.9, Plateau(9.0, 60.0, 2.5, 5.0), 0.99)
_COVID_LIKE_SHEDDING = Plateau(-2.5, 5.5, 0.8, 1.3)


@dataclass(frozen=True)
class Disease:
    """The defaults are roughly COVID-19 in 2020. Rates are daily probabilities."""

    incubation: str = "lognormal"
    incubation_mean: float = 5.5
    incubation_cv: float = 0.45
    shedding_amount: float = 0.22  # the hazard's sum, for a contact of weight 1 on every day
    shedding: Plateau = _COVID_LIKE_SHEDDING
    asymptomatic_share: float = 0.3
    asymptomatic_ratio: float = 0.5
    top_fifth_share: float = 0.5  # of all hazard; 0.2 makes everyone alike
    background_rate: float = 0.0005
    seeding: float = 0.01  # a further chance of exposure on day 0
    earlier_rate: float = 0.0  # on each of the EARLIER_DAYS before day 0
    false_onset_rate: float = 0.0002  # of another illness, caught outside the home
    tests: tuple[Assay, ...] = (PCR,)
    false_onset_spread: float = 0.0  # the chance that such an illness passes to each housemate
    weight_exponent: float = 1.0  # the hazard goes as this power of a meeting's weight
    # From this day, rates are those of that disease, and so is the course of each new infection.
    change: "tuple[int, Disease] | None" = None

    def __post_init__(self) -> None:
        if self.incubation not in FAMILIES:
            raise InputError(f"incubation is {self.incubation!r}; use {', '.join(FAMILIES)}")
        within("incubation_mean", self.incubation_mean, 0.001, 10_000)
        within("incubation_cv", self.incubation_cv, 0.001, 20)
        within("shedding_amount", self.shedding_amount, 1e-12, 1e6)
        within("asymptomatic_ratio", self.asymptomatic_ratio, 0, 1e6)
        within("weight_exponent", self.weight_exponent, 0, 5)
        within("top_fifth_share", self.top_fifth_share, 0.2, 1)
        probabilities(self, "asymptomatic_share", "background_rate", "seeding", "earlier_rate")
        probabilities(self, "false_onset_rate", "false_onset_spread")
        if self.change and (
            self.change[1].change
            or [t.kind for t in self.change[1].tests] != [t.kind for t in self.tests]
        ):
            raise InputError("a disease changes once, and keeps its kinds of test")
        if len({assay.kind for assay in self.tests}) < len(self.tests):
            raise InputError("two kinds of test have the same name")

    def on(self, day: int) -> "Disease":
        """As it is for those who are exposed on that day."""
        return self.change[1] if self.change and day >= self.change[0] else self

    @property
    def delay(self) -> Incubation:
        return Incubation(self.incubation, self.incubation_mean, self.incubation_cv)

    def hazard(self) -> NDArray[np.float64]:
        """A symptomatic person's mean hazard on each of SHEDDING_DAYS."""
        shape = special.softmax(self.shedding.log_at(SHEDDING_DAYS))
        return np.asarray(self.shedding_amount * shape)
