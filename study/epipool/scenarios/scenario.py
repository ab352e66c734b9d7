"""A scenario file: a few people, their contacts and fixed curves (docs/scenarios.md)."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from epipool.crowd.network import Network, connect
from epipool.errors import InputError
from epipool_client.inference.logs import Log, TestResult
from epipool_models.curves import TOP_FIFTH, Curves, TestCurve
from epipool_models.quadratic.layout import MAX_STEPS

MAX_BYTES = 20_000_000

Probability = Annotated[float, Field(ge=0, le=1)]
Curve = Annotated[list[Probability], Field(min_length=1, max_length=MAX_STEPS)]
Lag = Annotated[int, Field(ge=-MAX_STEPS, le=MAX_STEPS)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class _Shedding(_Part):
    first_day: Lag
    symptomatic: Curve
    asymptomatic: Curve
    top_fifth_share: Annotated[float, Field(ge=TOP_FIFTH, lt=1)] = TOP_FIFTH


class _TestKind(_Part):
    first_day: Lag
    specificity: Probability
    sensitivity: Curve


class _Disease(_Part):
    incubation: Curve
    asymptomatic_share: Probability
    shedding: _Shedding
    tests: dict[str, _TestKind] = {}
    background_rate: Probability
    false_onset_rate: Probability


class _Test(_Part):
    day: int
    kind: str
    positive: bool


class Person(_Part):
    id: str
    onsets: list[int] = []
    tests: list[_Test] = []


class _Contact(_Part):
    day: int
    a: str
    b: str
    weight: Annotated[float, Field(ge=0, le=1e6)] = 1.0


class Scenario(_Part):
    days: Annotated[int, Field(ge=1, le=MAX_STEPS)]
    model: _Disease
    people: Annotated[list[Person], Field(min_length=1)]
    contacts: list[_Contact] = []
    known_pairs: list[tuple[str, str]] = []
    costs: dict[str, Any] = {}
    rules: dict[str, Any] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if abs((total := sum(self.model.incubation)) - 1) > 1e-3:
            raise ValueError(f"model.incubation sums to {total:.4g}, not 1")
        ids = Counter(person.id for person in self.people)
        for row, person in enumerate(self.people):
            if ids[person.id] > 1:
                raise ValueError(f"people.{row}: the id {person.id!r} is used twice")
            self._check_days(f"people.{row}", [*person.onsets, *(t.day for t in person.tests)])
            for kind in {test.kind for test in person.tests} - self.model.tests.keys():
                raise ValueError(f"people.{row}: model.tests has no kind {kind!r}")
        pairs = [(f"known_pairs.{row}", pair) for row, pair in enumerate(self.known_pairs)]
        for row, contact in enumerate(self.contacts):
            self._check_days(f"contacts.{row}", [contact.day])
            pairs.append((f"contacts.{row}", (contact.a, contact.b)))
        for place, pair in pairs:
            for stranger in set(pair) - ids.keys():
                raise ValueError(f"{place}: nobody has the id {stranger!r}")
            if pair[0] == pair[1]:
                raise ValueError(f"{place}: {pair[0]!r} cannot meet themselves")
        return self

    def _check_days(self, place: str, days: list[int]) -> None:
        for day in days:
            if not 0 <= day < self.days:
                raise ValueError(f"{place}: day {day} is outside 0 to {self.days - 1}")

    def curves(self) -> Curves:
        model, shedding = self.model, self.model.shedding
        lags = max(len(shedding.symptomatic), len(shedding.asymptomatic))
        symptomatic, asymptomatic = (
            np.pad(np.array(curve, dtype=float), (0, lags - len(curve)))
            for curve in (shedding.symptomatic, shedding.asymptomatic)
        )
        return Curves(
            incubation=np.array(model.incubation) / sum(model.incubation),
            asymptomatic_share=model.asymptomatic_share,
            shedding_first_step=shedding.first_day,
            shedding=symptomatic,
            asymptomatic_shedding=asymptomatic,
            top_fifth_share=shedding.top_fifth_share,
            background_rate=model.background_rate,
            false_onset_rate=model.false_onset_rate,
            tests={
                kind: TestCurve(test.first_day, np.array(test.sensitivity), test.specificity)
                for kind, test in model.tests.items()
            },
        )

    def network(self) -> Network:
        row = {person.id: i for i, person in enumerate(self.people)}
        known = {frozenset(pair) for pair in self.known_pairs}
        own = [
            Log(
                self.days,
                tests=[TestResult(test.day, test.kind, test.positive) for test in person.tests],
                reported=np.isin(np.arange(self.days), person.onsets),
            )
            for person in self.people
        ]
        meetings = [(c.day, row[c.a], row[c.b]) for c in self.contacts]
        step, a, b = np.array(meetings, dtype=np.int64).reshape(-1, 3).T
        weight = np.array([c.weight for c in self.contacts], dtype=float)
        is_known = np.array([frozenset((c.a, c.b)) in known for c in self.contacts], dtype=bool)
        return connect(own, step, a, b, weight, is_known)


def read_scenario(path: Path) -> Scenario:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: a scenario has at most {MAX_BYTES:,} bytes")
        return Scenario.model_validate(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except (UnicodeDecodeError, RecursionError):
        raise InputError(f"{path}: not JSON in UTF-8, UTF-16 or UTF-32") from None
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: {place + ': ' if place else ''}{cause}") from None
