"""A batch of the board cut into slices, and the index that says which there are.

A slice holds one cell's keys, those of one cell and day, the keys of no cell, or one mailbox.
"""

import lzma
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epipool_models.errors import FormatError
from epipool_models.protocol import packing
from epipool_models.protocol.key_batch import Entry

VERSION = 1
CELLS = 2**16
# Stands for a cell where there is none. Every phone reads it.
COMMON = CELLS
MOST_CELLS_OF_A_KEY = 64
MOST_MAILBOX_BITS = 24
# So that a slice unpacks to under 7 MB. A larger one comes in parts.
MOST_ENTRIES = 16_384
MOST_PARTS = 256
NAME = re.compile(r"(common|c\d{1,5}(d\d{1,10})?|m\d{1,8})(\.[1-9]\d{0,2})?", re.ASCII)

_SLICE = struct.Struct("<3sBI24sHH?")
_INDEX = struct.Struct("<3sBI?III")
_DAYS = 64
_FILTERS = [{"id": lzma.FILTER_LZMA2, "dict_size": 2**20, "lc": 4, "lp": 0, "pb": 0}]


def cell_name(cell: int, day: int | None = None) -> str:
    return "common" if cell == COMMON else f"c{cell}" + f"d{day}" * (day is not None)


def mailbox_of(tag: int, bits: int) -> int:
    """The leading `bits` of a 32-bit tag, after a 1 that tells how many they are."""
    return (2**32 + tag) >> (32 - bits)


def mailbox_name(mailbox: int) -> str:
    return f"m{mailbox}"


def part_name(name: str, part: int) -> str:
    return f"{name}.{part}" if part else name


def _deflated(data: bytes) -> bytes:
    return lzma.compress(data, lzma.FORMAT_RAW, filters=_FILTERS) if data else b""


def _inflated(data: bytes, size: int) -> bytes:
    """Never more than `size` bytes are made, whatever the data say."""
    if not (data or size):
        return b""
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
    try:
        found = decompressor.decompress(data, size + 1)
    except lzma.LZMAError:
        found = b""
    if len(found) != size or not decompressor.eof or decompressor.unused_data:
        raise FormatError(f"wrong size: it does not unpack to the {size:,} bytes that it states")
    return found


def _header(data: bytes, layout: struct.Struct, magic: bytes, what: str) -> tuple[int, ...]:
    if len(data) < layout.size or not data.startswith(magic):
        raise FormatError(f"not {what}: it starts with {data[:8]!r}")
    if data[len(magic)] != VERSION:
        raise FormatError(f"wrong version: this release reads {what} of {VERSION}, got {data[3]}")
    return layout.unpack_from(data)[2:]


class Slice(NamedTuple):
    """Its batch and name are inside the signed bytes, so that none can pass for another."""

    batch: int
    name: str
    parts: int
    entries: Sequence[Entry]

    def encode(self) -> bytes:
        is_mail, count = self.name.startswith("m"), len(self.entries)
        name = self.name.encode()
        header = _SLICE.pack(b"EPL", VERSION, self.batch, name, self.parts, count, not is_mail)
        return header + _deflated(packing.pack(self.entries, predicted=not is_mail))

    @classmethod
    def decode(cls, data: bytes) -> "Slice":
        _header(data, _SLICE, b"EPL", "a slice")
        batch, name, parts, count, predicted = _SLICE.unpack_from(data)[2:]
        if count > MOST_ENTRIES or not 1 <= parts <= MOST_PARTS:
            raise FormatError(f"a slice has up to {MOST_PARTS} parts of {MOST_ENTRIES:,} entries")
        packed = _inflated(data[_SLICE.size :], count * packing.entry_bytes(predicted))
        text = name.rstrip(b"\0").decode("ascii", "replace")
        return cls(batch, text, parts, packing.unpack(packed, predicted))


def in_parts(batch: int, name: str, entries: Iterable[Entry]) -> list[Slice]:
    """Sorted, so that the order of arrival is lost."""
    ordered = sorted(entries, key=lambda entry: (entry.day, entry.key))
    starts = range(0, max(len(ordered), 1), MOST_ENTRIES)
    return [
        Slice(batch, part_name(name, part), len(starts), ordered[start : start + MOST_ENTRIES])
        for part, start in enumerate(starts)
    ]


class Index(NamedTuple):
    """days: for each cell that has keys, the days that they are of.
    mailbox_bits: those with which the batch's mail was addressed; none if it has no mail.
    whole: the batch was sealed before there were slices, and must be read whole.
    """

    batch: int
    days: Mapping[int, frozenset[int]]
    mailbox_bits: frozenset[int] = frozenset()
    whole: bool = False

    def encode(self) -> bytes:
        cells = sorted(self.days)
        last = max((day for days in self.days.values() for day in days), default=0)
        # A key that waited longer than a mask reaches has expired for every phone.
        masks = [sum(1 << last - d for d in self.days[c] if last - d < _DAYS) for c in cells]
        table = np.diff(cells, prepend=0).astype("<u4").tobytes() + np.array(masks, "<u8").tobytes()
        bits = sum(1 << each for each in self.mailbox_bits)
        header = _INDEX.pack(b"EPI", VERSION, self.batch, self.whole, bits, last, len(cells))
        return header + _deflated(table)

    @classmethod
    def decode(cls, data: bytes) -> "Index":
        batch, whole, bits, last, count = _header(data, _INDEX, b"EPI", "an index")
        if count > CELLS + 1 or bits >> MOST_MAILBOX_BITS + 1:
            raise FormatError("an index's numbers are out of range")
        table = _inflated(data[_INDEX.size :], 12 * count)
        cells = np.frombuffer(table, "<u4", count).cumsum().tolist()
        masks = np.frombuffer(table, "<u8", count, 4 * count).tolist()
        days = {mask: frozenset(last - at for at in _set_bits(mask)) for mask in set(masks)}
        by_cell = {cell: days[mask] for cell, mask in zip(cells, masks, strict=True)}
        return cls(batch, by_cell, frozenset(_set_bits(bits)), bool(whole))


def _set_bits(number: int) -> list[int]:
    return [at for at in range(number.bit_length()) if number >> at & 1]
