"""A sealed batch of the key board: daily keys, each with a payload that the server never reads."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from epipool_models.errors import FormatError

VERSION = 1
KEY_BYTES = 16
SECRET_BYTES = 16
PAYLOAD_BYTES = 256

_MAGIC = b"EPK"
_HEADER = struct.Struct("<3sBII")
_ENTRY = struct.Struct(f"<{KEY_BYTES}sI{PAYLOAD_BYTES}s")
ENTRY_BYTES = _ENTRY.size


class Entry(NamedTuple):
    """`day` is the UTC day, counted from 1970, on which the key was in use."""

    key: bytes
    day: int
    payload: bytes


@dataclass(frozen=True)
class Batch:
    """The number is inside the signed bytes, so that one batch cannot be passed off as another."""

    number: int
    entries: tuple[Entry, ...]


def encode_batch(number: int, entries: Iterable[Entry]) -> bytes:
    """Entries are sorted by key, so that their order of arrival is lost."""
    ordered = sorted(entries)
    for key, _, payload in ordered:
        if (len(key), len(payload)) != (KEY_BYTES, PAYLOAD_BYTES):
            raise ValueError(
                f"an entry has a key of {KEY_BYTES} bytes and a payload of {PAYLOAD_BYTES}, "
                f"got {len(key)} and {len(payload)}"
            )
    header = _HEADER.pack(_MAGIC, VERSION, number, len(ordered))
    return header + b"".join(_ENTRY.pack(*entry) for entry in ordered)


def decode_batch(data: bytes) -> Batch:
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise FormatError(f"not a batch of keys: it starts with {data[: _HEADER.size]!r}")
    _, version, number, count = _HEADER.unpack_from(data)
    if version != VERSION:
        raise FormatError(f"wrong version: this release reads batches of {VERSION}, got {version}")
    size = _HEADER.size + count * ENTRY_BYTES
    if len(data) != size:
        raise FormatError(f"wrong size: a batch of {count} keys has {size} bytes, got {len(data)}")
    fields = _ENTRY.iter_unpack(memoryview(data)[_HEADER.size :])
    return Batch(number, tuple(map(Entry._make, fields)))
