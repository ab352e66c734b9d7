"""What the operator says each outcome costs, in days of life. docs/advice.md gives the reasons."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from epipool_models.rules import known_settings

_LARGEST = 1e6
_RANGES = {
    "fatality": (0, 1),
    "reproduction_number": (0, 20),
    "horizon_generations": (1, 50),
    "tracing_threshold": (0, 1),
}


def _checked(name: str, value: object) -> float:
    low, high = _RANGES.get(name, (0, _LARGEST))
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise ValueError(
            f"costs.{name} is {value!r:.40}; it must be a number from {low} to {high:,.0f}"
        )
    return float(value)


@dataclass(frozen=True)
class Costs:
    """The settings that advice weighs. Costs are in days of life.

    fatality: the chance that an infection kills.
    life_lost: the days that a death takes away.
    hospital_days: mean days in hospital for each infection.
    hospital_day, isolation_day: the cost of one day of each.
    tests: the cost of one test, by kind. Kinds that it leaves out cost `other_test`.
    reproduction_number: R, as it stands with every measure in force.
    horizon_generations: how far a chain of infections is followed when R is near or above 1.
    tracing_threshold: the chance of a transmission above which that contact counts as traced.
    contact_rate: the summed weight of a day's contacts, for a phone that does not know its own.
    """

    fatality: float = 0.005
    life_lost: float = 3650.0
    hospital_days: float = 0.2
    hospital_day: float = 8.0
    isolation_day: float = 0.4
    tests: Mapping[str, float] = field(
        default_factory=lambda: {"pcr": 0.5, "antigen": 0.2}, hash=False
    )
    other_test: float = 0.5
    reproduction_number: float = 1.0
    horizon_generations: float = 6.0
    tracing_threshold: float = 0.02
    contact_rate: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.tests, Mapping) or not all(isinstance(k, str) for k in self.tests):
            raise ValueError("costs.tests must give a cost for each kind of test, by name")
        tests = {kind: _checked(f"tests.{kind}", cost) for kind, cost in self.tests.items()}
        for name, value in vars(self).items():
            object.__setattr__(self, name, tests if name == "tests" else _checked(name, value))

    @classmethod
    def from_json(cls, document: Mapping[str, Any], *, ignore_unknown: bool = False) -> "Costs":
        """Settings that are left out keep their defaults.

        A phone passes `ignore_unknown`, since a later release of the server may publish more.
        """
        return cls(**known_settings("costs", cls, document, ignore_unknown))

    def to_json(self) -> dict[str, Any]:
        """The settings, as `from_json` reads them."""
        return {**vars(self), "tests": dict(self.tests)}

    def test(self, kind: str) -> float:
        """The cost of one test of that kind."""
        return self.tests.get(kind, self.other_test)

    @property
    def chain_length(self) -> float:
        """How many infections one infection stands for, itself included.

        The paper's `-1 / ln R` is the integral of `R ** g` over all generations `g`. It is kept
        between 1 and the horizon. From R = 1 up, the integral stops at the horizon.
        """
        if self.reproduction_number == 0:
            return 1.0
        growth, horizon = math.log(self.reproduction_number), self.horizon_generations
        if growth > 0:
            return math.expm1(growth * horizon) / growth
        return max(-1 / growth, 1.0) if -growth * horizon > 1 else horizon

    @property
    def infection(self) -> float:
        """The cost of one infection, with those that follow from it (Tang 2020, section 6)."""
        own = self.fatality * self.life_lost + self.hospital_days * self.hospital_day
        return own * self.chain_length
