"""The anonymous message that carries a change in one phone's likelihood to the pool."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epipool_models.errors import FormatError, WrongModel, WrongSize, WrongVersion
from epipool_models.protocol import legacy
from epipool_models.quadratic.daily import DAILY, NO_DAYS, SCALE
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema

VERSION = 3
ID_BYTES = 16
TERM_BYTES = 5
LARGEST_TERM = 2 ** (8 * TERM_BYTES - 1) - 1

_MAGIC = b"EPM"
_HEADER = struct.Struct(f"<3sB8s{ID_BYTES}sI")
HEADER_BYTES = _HEADER.size
# From version 2: how many days of tallies follow the terms, and the first of them. From version
# 3, the schema comes next.
_CALENDAR = struct.Struct("<HI")
MOST_DAYS = 512
_OLDEST_DAYS = 3650


def message_size(layout: Layout, days: int = 0, version: int = VERSION) -> int:
    """It depends on the number of days of tallies, and never on what the message says."""
    if version > legacy.LAST_VERSION:
        schema, names = layout.schema, len(layout.schema.encode())
    else:
        schema, names = legacy.schema(layout, version), 0
    terms = schema.term_count + days * len(DAILY)
    return HEADER_BYTES + _CALENDAR.size * (version > 1) + names + TERM_BYTES * terms


def sendable(change: Likelihood, schema: Schema, version: int) -> Likelihood:
    """As much of `change` as one message holds, for a server that reads this schema and version.

    The latest days go first.
    """
    change = change.placed(schema)
    if (largest := int(np.abs(change.terms).max())) > LARGEST_TERM:
        change = change.tempered(LARGEST_TERM / (largest + 1))
    days = change.daily.trimmed().days
    return change.dated(change.daily.within(days[-MOST_DAYS:]) if version > 1 else NO_DAYS)


def within_range(likelihood: Likelihood) -> Likelihood:
    """Temper a phone's likelihood until the difference between any two such fits in a message."""
    largest = int(np.abs(likelihood.terms).max())
    limit = LARGEST_TERM // 2
    return likelihood if largest <= limit else likelihood.tempered(limit / (largest + 1))


@dataclass(frozen=True)
class Message:
    """`id` is random and new for each message; a retry repeats it.

    `day` is the UTC day, counted from 1970, on which the message was made. The server refuses a
    message so old that it might have forgotten the id.
    """

    id: bytes
    day: int
    layout: Layout
    change: Likelihood
    version: int = VERSION

    def encode(self) -> bytes:
        if len(self.id) != ID_BYTES:
            raise ValueError(f"a message id has {ID_BYTES} bytes, got {len(self.id)}")
        change, daily = self.change, self.change.daily
        header = _HEADER.pack(_MAGIC, self.version, self.layout.fingerprint, self.id, self.day)
        if self.version > 1:
            header += _CALENDAR.pack(len(daily.days), daily.first_day)
        if self.version > legacy.LAST_VERSION:
            header += change.schema.encode()
        else:
            change = change.placed(legacy.schema(self.layout, self.version))
        terms = np.append(change.terms, daily.terms) if self.version > 1 else change.terms
        largest = np.abs(terms).max()
        if largest > LARGEST_TERM:
            raise ValueError(
                f"a term of {largest / SCALE:.0f} is beyond the {LARGEST_TERM / SCALE:.0f} "
                "that a message holds"
            )
        return header + terms.astype("<i8").view(np.uint8).reshape(-1, 8)[:, :TERM_BYTES].tobytes()

    @classmethod
    def decode(cls, data: bytes, layout: Layout) -> "Message":
        """Read a message of `layout`, or of one that `layout` has grown from."""
        header = header_of(data, layout)
        if len(data) != header.size:
            raise WrongSize(f"wrong size: this message has {header.size} bytes, got {len(data)}")
        return cls(header.id, header.day, header.layout, change_of(data, layout), header.version)


class Header(NamedTuple):
    id: bytes
    day: int
    layout: Layout
    version: int
    schema: Schema
    size: int  # of the whole message


def header_of(data: bytes | memoryview, layout: Layout) -> Header:
    """Check the message at the start of `data`. Any terms are valid, so they are left unread."""
    if len(data) < HEADER_BYTES + _CALENDAR.size:
        raise WrongSize(f"wrong size: a message has {message_size(layout)} bytes, got {len(data)}")
    magic, version, fingerprint, message_id, day = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise FormatError(f"not an epipool message: it starts with {magic!r}, not {_MAGIC!r}")
    if not 1 <= version <= VERSION:
        raise WrongVersion(f"wrong version: this server reads 1 to {VERSION}, got {version}")
    if fingerprint not in layout.lineage:
        raise WrongModel(
            f"wrong model: the message is for {fingerprint.hex()}, the pool is "
            f"{layout.fingerprint.hex()}; fetch the posterior again"
        )
    days, first_day = _CALENDAR.unpack_from(data, HEADER_BYTES) if version > 1 else (0, 0)
    if days and not (days <= MOST_DAYS and day - _OLDEST_DAYS <= first_day <= day + 1 - days):
        raise FormatError(
            f"a message of day {day} has tallies for up to {MOST_DAYS} of the last "
            f"{_OLDEST_DAYS} days, not for {days} from day {first_day}"
        )
    own_layout, start = layout.lineage[fingerprint], HEADER_BYTES + _CALENDAR.size * (version > 1)
    if version <= legacy.LAST_VERSION:
        schema = legacy.schema(own_layout, version)
    else:
        schema, start = Schema.decode(data, start)
        if not own_layout.schema.holds(schema):
            raise WrongModel("wrong model: the message has a tally or a block that the pool lacks")
    if len(data) < (size := start + TERM_BYTES * (schema.term_count + days * len(DAILY))):
        raise WrongSize(f"wrong size: this message has {size} bytes, got {len(data)}")
    return Header(message_id, day, own_layout, version, schema, size)


def change_of(message: bytes, layout: Layout) -> Likelihood:
    """The terms of a checked message. `layout` is the pool's, and names an old version's blocks."""
    version, schema = message[len(_MAGIC)], None
    days, first_day = _CALENDAR.unpack_from(message, HEADER_BYTES) if version > 1 else (0, 0)
    start = HEADER_BYTES + _CALENDAR.size * (version > 1)
    if version > legacy.LAST_VERSION:
        schema, start = Schema.decode(message, start)
    count = (len(message) - start) // TERM_BYTES
    # Each term is read with the three bytes before it, which the shift drops, keeping the sign.
    flat = np.ndarray(count, "<i8", message, start - 3, (TERM_BYTES,)) >> 24
    if schema is None:
        return legacy.likelihood(layout, version, flat, first_day, days)
    return Likelihood.from_flat(schema, flat, first_day, days)
