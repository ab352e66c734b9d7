"""What a pool's numbers mean: its time grid, its kinds of test and its coordinates.

A disease is held as one flat vector of *values*, cut into named blocks. Each block has a
variance-stabilising *root*, and a smooth basis turns the roots into the *coordinates* in which
phones describe their likelihood. None of this names a family.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epipool_models.curves import Curves, Floats, TestCurve
from epipool_models.quadratic.basis import smooth_basis

MAX_STEPS = 400
MAX_TEST_KINDS = 8
MAX_NAME_LENGTH = 64

INCUBATION_COORDINATES = 14
SHEDDING_COORDINATES = 10
SENSITIVITY_COORDINATES = 10

# The one block that version 1 of the formats lacks. It comes first, so that the rest keep order.
UNSEEN = "unseen_reproduction"

# Keeps every root, and so every derivative, finite.
SMALLEST_VALUE = 1e-12


@dataclass(frozen=True)
class Span:
    """The steps since onset that a curve covers."""

    first_step: int
    steps: int

    def __post_init__(self) -> None:
        if not 1 <= self.steps <= MAX_STEPS or abs(self.first_step) > MAX_STEPS:
            raise ValueError(
                f"a curve spans 1 to {MAX_STEPS} steps, from within {MAX_STEPS} of onset; "
                f"got {self.steps} from {self.first_step}"
            )

    @property
    def lags(self) -> Floats:
        return np.arange(self.first_step, self.first_step + self.steps, dtype=float)


@dataclass(frozen=True, eq=False)
class Block:
    """One curve or number, and its place among the values and the coordinates.

    Its coordinates are `gain * root @ basis`. The gain brings rare events, whose roots are tiny,
    into the range of the fixed-point sums.
    """

    values: slice
    coordinates: slice
    basis: Floats
    arcsine: bool
    gain: float

    def root(self, values: Any, xp: Any = np) -> Any:
        """`xp` is NumPy or `pytensor.tensor`, so the server and the phones share one formula."""
        if self.arcsine:
            return xp.arcsin(xp.sqrt(SMALLEST_VALUE + values * (1 - 2 * SMALLEST_VALUE)))
        return xp.sqrt(SMALLEST_VALUE + values)

    def value(self, root: Floats) -> Floats:
        return np.sin(root) ** 2 if self.arcsine else root**2


@dataclass(frozen=True)
class Layout:
    """The part of a model that phones and pooled sums depend on. `step` is in days."""

    step: float = 1.0
    incubation_steps: int = 28
    shedding: Span = Span(-7, 24)
    tests: tuple[tuple[str, Span], ...] = ()

    def __post_init__(self) -> None:
        if not (math.isfinite(self.step) and self.step > 0):
            raise ValueError(f"the time step must be a positive number of days, got {self.step}")
        Span(0, self.incubation_steps)
        kinds = self.test_kinds
        if len(set(kinds)) != len(kinds) or len(kinds) > MAX_TEST_KINDS:
            raise ValueError(f"up to {MAX_TEST_KINDS} distinct kinds of test fit, got {kinds}")
        for kind in kinds:
            if not 0 < len(kind) <= MAX_NAME_LENGTH or not kind.isprintable():
                raise ValueError(
                    f"a kind of test is named with 1 to {MAX_NAME_LENGTH} printable characters, "
                    f"got {kind!r}"
                )

    @property
    def test_kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind, _ in self.tests)

    @cached_property
    def blocks(self) -> Mapping[str, Block]:
        """Tests come last, so a layout that gains a kind keeps all its earlier coordinates."""
        single = np.ones((1, 1))

        def smooth(span: Span, size: int) -> Floats:
            return smooth_basis(span.first_step, span.steps, size, span.steps / 6)

        parts = [
            (UNSEEN, single, False, 1),
            (
                "incubation",
                smooth(Span(0, self.incubation_steps), INCUBATION_COORDINATES),
                False,
                1,
            ),
            ("asymptomatic_share", single, True, 1),
            ("background_rate", single, True, 100),
            ("seeding", single, True, 10),
            ("earlier_rate", single, True, 100),
            ("false_onset_rate", single, True, 100),
            ("shedding_hazard", smooth(self.shedding, SHEDDING_COORDINATES), False, 10),
            ("asymptomatic_ratio", single, False, 1),
            ("top_fifth_share", single, True, 1),
        ]
        for kind, span in self.tests:
            parts.append((f"sensitivity.{kind}", smooth(span, SENSITIVITY_COORDINATES), True, 1))
            parts.append((f"false_positive_rate.{kind}", single, True, 10))
        blocks = {}
        value = coordinate = 0
        for name, basis, arcsine, gain in parts:
            steps, size = basis.shape
            blocks[name] = Block(
                slice(value, value + steps),
                slice(coordinate, coordinate + size),
                basis,
                arcsine,
                gain,
            )
            value, coordinate = value + steps, coordinate + size
        return blocks

    @cached_property
    def value_count(self) -> int:
        return sum(block.basis.shape[0] for block in self.blocks.values())

    @cached_property
    def dimension(self) -> int:
        return sum(block.basis.shape[1] for block in self.blocks.values())

    @cached_property
    def projection(self) -> Floats:
        """`(values, coordinates)`: takes roots to coordinates."""
        matrix = np.zeros((self.value_count, self.dimension))
        for block in self.blocks.values():
            matrix[block.values, block.coordinates] = block.gain * block.basis
        return matrix

    def roots(self, values: Floats) -> Floats:
        parts = [block.root(values[..., block.values]) for block in self.blocks.values()]
        return np.concatenate(parts, axis=-1)

    def values(self, roots: Floats) -> Floats:
        """The inverse of `roots`, with the incubation curve scaled to sum to one."""
        parts = {name: block.value(roots[..., block.values]) for name, block in self.blocks.items()}
        parts["incubation"] /= parts["incubation"].sum(axis=-1, keepdims=True)
        return np.concatenate(list(parts.values()), axis=-1)

    def coordinates(self, values: Floats) -> Floats:
        return self.roots(values) @ self.projection

    def moved(self, values: Floats, change: Floats) -> Floats:
        """The values whose coordinates differ from those of `values` by `change`."""
        roots = self.roots(values)
        for block in self.blocks.values():
            roots[block.values] += block.basis @ change[block.coordinates] / block.gain
        return self.values(roots)

    def split(self, values: Floats) -> dict[str, Floats]:
        return {name: values[..., block.values] for name, block in self.blocks.items()}

    def join(self, parts: Mapping[str, Any]) -> Floats:
        arrays, parts = [], {UNSEEN: 0.0, **parts}
        for name, block in self.blocks.items():
            array = np.atleast_1d(np.asarray(parts[name], dtype=float))
            if array.shape != block.basis.shape[:1]:
                raise ValueError(f"{name} has {array.size} values, not {len(block.basis)}")
            if not np.all((array >= 0) & (array <= (1 if block.arcsine else 1e6))):
                raise ValueError(f"{name} is out of range: {array}")
            arrays.append(array)
        return np.concatenate(arrays)

    def curves(self, values: Floats) -> Curves:
        part = self.split(values)
        hazard = part["shedding_hazard"]
        return Curves(
            incubation=part["incubation"],
            asymptomatic_share=part["asymptomatic_share"].item(),
            shedding_first_step=self.shedding.first_step,
            shedding=-np.expm1(-hazard),
            asymptomatic_shedding=-np.expm1(-hazard * part["asymptomatic_ratio"]),
            top_fifth_share=part["top_fifth_share"].item(),
            background_rate=part["background_rate"].item(),
            seeding=part["seeding"].item(),
            earlier_rate=part["earlier_rate"].item(),
            unseen_reproduction=part[UNSEEN].item(),
            false_onset_rate=part["false_onset_rate"].item(),
            tests={
                kind: TestCurve(
                    span.first_step,
                    part[f"sensitivity.{kind}"],
                    1 - part[f"false_positive_rate.{kind}"].item(),
                )
                for kind, span in self.tests
            },
        )

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes that a message carries, so that it never lands in another model's sums."""
        text = json.dumps(self.to_json(), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).digest()[:8]

    @cached_property
    def lineage(self) -> Mapping[bytes, "Layout"]:
        """This layout and those it could have grown from by adding tests, by fingerprint."""
        layouts = (replace(self, tests=self.tests[:n]) for n in range(len(self.tests) + 1))
        return {layout.fingerprint: layout for layout in layouts}

    def to_json(self) -> dict[str, Any]:
        return {
            "step": float(self.step),
            "incubation_steps": self.incubation_steps,
            "shedding": [self.shedding.first_step, self.shedding.steps],
            "tests": [[kind, span.first_step, span.steps] for kind, span in self.tests],
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Layout":
        return cls(
            step=float(document["step"]),
            incubation_steps=int(document["incubation_steps"]),
            shedding=Span(*map(int, document["shedding"])),
            tests=tuple((str(kind), Span(int(a), int(b))) for kind, a, b in document["tests"]),
        )
