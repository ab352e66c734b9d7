"""What a pool's numbers mean: its time grid, its kinds of test and its coordinates.

A disease is held as one flat vector of *values*, with a named block for each declared quantity.
Each block has a variance-stabilising *root*, and a smooth basis turns the roots into the
*coordinates* in which phones describe their likelihood. None of this names a family.
"""

import hashlib
import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epipool_models.curves import Curves, Floats, TestCurve
from epipool_models.quadratic.basis import smooth_basis
from epipool_models.quadratic.schema import Schema
from epipool_models.quantities import Quantity, declared

MAX_STEPS = 400
MAX_TEST_KINDS = 8
MAX_NAME_LENGTH = 64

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

    Its coordinates are `gain * root @ basis`. `span` is a curve's, and None for a number.
    """

    quantity: Quantity
    span: Span | None
    values: slice
    coordinates: slice
    basis: Floats

    @property
    def arcsine(self) -> bool:
        return self.quantity.transform == "arcsine"

    @property
    def gain(self) -> float:
        return self.quantity.gain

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
            raise ValueError(
                f"a model has up to {MAX_TEST_KINDS} distinct kinds of test, got {kinds}"
            )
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
        """By name, in the order of the table of quantities."""
        spans = {"incubation": Span(0, self.incubation_steps), "shedding": self.shedding}
        spans |= {f"sensitivity.{kind}": span for kind, span in self.tests}
        blocks = {}
        value = coordinate = 0
        for quantity in declared(self.test_kinds):
            span, basis = spans.get(quantity.name), np.ones((1, 1))
            if span:
                basis = smooth_basis(
                    span.first_step, span.steps, quantity.coordinates, span.steps / 6
                )
            steps, size = basis.shape
            places = slice(value, value + steps), slice(coordinate, coordinate + size)
            blocks[quantity.block] = Block(quantity, span, *places, basis)
            value, coordinate = value + steps, coordinate + size
        return blocks

    @cached_property
    def schema(self) -> Schema:
        """Of a likelihood in these coordinates."""
        return Schema(blocks=tuple((n, block.basis.shape[1]) for n, block in self.blocks.items()))

    def coordinates_of(self, blocks: Collection[str]) -> NDArray[np.bool_]:
        """For each coordinate, whether it is in one of those blocks."""
        sizes = dict(self.schema.blocks)
        return np.repeat([name in blocks for name in sizes], list(sizes.values()))

    @cached_property
    def arcsine(self) -> NDArray[np.bool_]:
        """For each value, whether its root is the arcsine's."""
        blocks = self.blocks.values()
        return np.repeat([each.arcsine for each in blocks], [len(each.basis) for each in blocks])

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
        """The inverse of `split`. A block that an earlier release lacked may be left out."""
        arrays, draws = [], np.shape(parts["incubation"])[:-1]
        for name, block in self.blocks.items():
            if name not in parts and block.quantity.absent is not None:
                arrays.append(np.full((*draws, len(block.basis)), block.quantity.absent))
                continue
            array = np.atleast_1d(np.asarray(parts[name], dtype=float))
            if array.shape != (*draws, len(block.basis)):
                raise ValueError(f"{name} has {array.size} values, not {len(block.basis)}")
            if not np.all((array >= 0) & (array <= (1 if block.arcsine else 1e6))):
                raise ValueError(f"{name} is out of range: {array}")
            arrays.append(array)
        return np.concatenate(arrays, axis=-1)

    def curves(self, values: Floats) -> Curves:
        """One vector of values, in the form that inference takes."""
        part = self.split(values)
        hazard = part["shedding_hazard"]
        fields: dict[str | None, dict[str, Any]] = {k: {} for k in (None, *self.test_kinds)}
        for name, block in self.blocks.items():
            if block.quantity.field:
                fields[block.quantity.kind][block.quantity.field] = part[name].item()
        return Curves(
            incubation=part["incubation"],
            shedding_first_step=self.shedding.first_step,
            shedding=-np.expm1(-hazard),
            asymptomatic_shedding=-np.expm1(-hazard * part["asymptomatic_ratio"]),
            **fields[None],
            tests={
                kind: TestCurve(
                    span.first_step,
                    part[f"sensitivity.{kind}"],
                    1 - part[f"false_positive_rate.{kind}"].item(),
                    **fields[kind],
                )
                for kind, span in self.tests
            },
        )

    @cached_property
    def fingerprint(self) -> bytes:
        """Eight bytes for the grid, so that a message never lands in another model's sums."""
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
