"""The names of a likelihood's tallies and blocks, which go wherever its numbers do.

So numbers from any release can be placed by name, and a block that they lack is zero.
"""

import json
import struct
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_models.errors import FormatError, WrongSize
from epipool_models.quadratic.calibration import CALIBRATION

Places = NDArray[np.intp]

ROUTES = ("home", "known", "stranger", "unseen")

# Plain numbers that lead the vector and add like the rest; docs/method.md defines them.
TALLIES = (
    "phones",
    "infections",
    "looped_infections",
    "contact_weight",
    "unmatched_weight",
    "quiet_assumed",
    "quiet_believed",
    *(f"{route}_infections" for route in ROUTES),
    "habit_infections",
    "freezable_infections",
    *CALIBRATION,
)

_LENGTH = struct.Struct("<H")
_LARGEST_BLOCK = 400


class Schema(NamedTuple):
    """`blocks` gives each one's name and its number of coordinates."""

    tallies: tuple[str, ...] = TALLIES
    blocks: tuple[tuple[str, int], ...] = ()

    @property
    def dimension(self) -> int:
        return sum(map(itemgetter(1), self.blocks))

    @property
    def term_count(self) -> int:
        """The tallies, two constants, two vectors and a triangle of precision."""
        size = self.dimension
        return len(self.tallies) + 2 + 2 * size + size * (size + 1) // 2

    def slices(self) -> dict[str, slice]:
        """Each block's place among the coordinates."""
        found, start = {}, 0
        for name, size in self.blocks:
            found[name], start = slice(start, start + size), start + size
        return found

    def union(self, other: "Schema") -> "Schema":
        """This schema, followed by whatever only the other has."""
        if self == other:
            return self
        return Schema(*(tuple(dict.fromkeys((*a, *b))) for a, b in zip(self, other, strict=True)))  # type: ignore[arg-type]

    def shared_with(self, other: "Schema") -> "Schema":
        return Schema(
            tuple(each for each in self.tallies if each in other.tallies),
            tuple(each for each in self.blocks if each in other.blocks),
        )

    def holds(self, other: "Schema") -> bool:
        return self == other or other.shared_with(self) == other

    def moved(self, coordinates: Any, target: "Schema") -> Any:
        """An array whose last axis is of these coordinates, in those of `target`."""
        here, there = _shared_coordinates(self, target)
        moved = np.zeros((*coordinates.shape[:-1], target.dimension))
        moved[..., there] = coordinates[..., here]
        return moved

    def to_json(self) -> dict[str, Any]:
        return {"tallies": list(self.tallies), "blocks": [list(each) for each in self.blocks]}

    @classmethod
    def from_json(cls, document: Any) -> "Schema":
        """Raises FormatError unless the names are distinct and the sizes sensible."""
        try:
            tallies, blocks = tuple(document["tallies"]), tuple(map(tuple, document["blocks"]))
            sizes = dict(blocks)
            if not (
                all(isinstance(name, str) for name in (*tallies, *sizes))
                and all(type(size) is int and 0 < size <= _LARGEST_BLOCK for size in sizes.values())
                and (len(set(tallies)), len(sizes)) == (len(tallies), len(blocks))
            ):
                raise ValueError("names must be distinct, and sizes whole numbers")
        except (KeyError, TypeError, ValueError) as error:
            raise FormatError(f"not a list of tallies and blocks: {error}") from None
        return cls(tallies, blocks)

    def encode(self) -> bytes:
        return _encoded(self)

    @staticmethod
    def decode(data: bytes | memoryview, start: int) -> tuple["Schema", int]:
        """The schema at `start`, and where it ends."""
        text = start + _LENGTH.size
        end = text + int.from_bytes(data[start:text], "little")
        if len(data) < end:
            raise WrongSize(
                f"wrong size: the names of the blocks end at {end} of {len(data)} bytes"
            )
        return _decoded(bytes(data[text:end])), end


@lru_cache(maxsize=64)
def _encoded(schema: Schema) -> bytes:
    text = json.dumps(schema.to_json(), separators=(",", ":")).encode()
    return _LENGTH.pack(len(text)) + text


@lru_cache(maxsize=64)
def _decoded(text: bytes) -> Schema:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise FormatError("the names of the blocks are not JSON") from None
    return Schema.from_json(document)


def _shared_coordinates(source: Schema, target: Schema) -> tuple[Places, Places]:
    here, there = (
        np.array(
            [
                place
                for name, _ in source.shared_with(target).blocks
                for place in range(slices[name].start, slices[name].stop)
            ],
            dtype=np.intp,
        )
        for slices in (source.slices(), target.slices())
    )
    return here, there


@lru_cache(maxsize=64)
def term_places(schema: Schema) -> tuple[Places, Places, Places]:
    """Where the linear, anchor and precision terms lie. They follow each other by coordinate."""
    row = np.arange(schema.dimension)
    start = len(schema.tallies) + 2 + 2 * row + row * (row + 1) // 2
    return start, start + 1, start[np.maximum.outer(row, row)] + 2 + np.minimum.outer(row, row)


@lru_cache(maxsize=64)
def cells_of_terms(schema: Schema) -> Places:
    """Each term's place in the flat precision matrix, or the place after its end."""
    cells = np.full(schema.term_count, schema.dimension**2)
    cells[term_places(schema)[2].ravel()] = np.arange(schema.dimension**2)
    return cells


@lru_cache(maxsize=64)
def shared_terms(source: Schema, target: Schema) -> tuple[Places, Places]:
    """The places in each of the terms that both have."""
    tallies = source.shared_with(target).tallies

    def places(schema: Schema, at: Places) -> Places:
        linear, anchor, precision = term_places(schema)
        leading = [
            *map(schema.tallies.index, tallies),
            len(schema.tallies),
            len(schema.tallies) + 1,
        ]
        triangle = precision[np.ix_(at, at)][np.tril_indices(len(at))]
        return np.concatenate([leading, linear[at], anchor[at], triangle])

    here, there = _shared_coordinates(source, target)
    return places(source, here), places(target, there)
