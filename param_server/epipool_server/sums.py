"""A sum of messages, and its stored form."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from epipool_models.errors import FormatError
from epipool_models.protocol import legacy
from epipool_models.quadratic.daily import DAILY, NO_DAYS, Daily
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema

VERSION = 3

_MAGIC = b"EPS"
_WITH_WITHDRAWALS = b"EPW\x01"  # then a length, and two sums
_HEADER = struct.Struct("<3sBQ")
# From version 2: how many days of tallies follow the terms, and the first of them. From version
# 3, the schema comes next.
_CALENDAR = struct.Struct("<QQ")
# Room for 2**88 of the largest messages; beyond it, encoding raises and does not wrap.
_TERM_BYTES = 16


@dataclass(frozen=True)
class Sums:
    """`likelihood.terms` are Python integers.

    `withdrawals` is the part that takes earlier evidence back, and so is no news of its own round.
    """

    messages: int
    likelihood: Likelihood
    withdrawals: "Sums | None" = field(default=None, compare=False)

    @classmethod
    def zero(cls) -> "Sums":
        return cls(0, Likelihood(Schema(), Likelihood.zero().terms.astype(object)))

    @classmethod
    def of(cls, changes: Sequence[Likelihood]) -> "Sums":
        """Terms of messages are below 2**39, so 2**24 add safely in 64 bits."""
        schema = reduce(Schema.union, (change.schema for change in changes))
        terms = np.sum([change.placed(schema).terms for change in changes], axis=0)
        daily = sum((change.daily for change in changes), NO_DAYS).trimmed()
        daily = Daily(daily.first_day, daily.terms.astype(object))
        return cls(len(changes), Likelihood(schema, terms.astype(object), daily))

    @classmethod
    def with_withdrawals(cls, changes: Sequence[Likelihood]) -> "Sums":
        """A withdrawal takes a phone out of the pool, or days that it was followed."""
        leaving = [
            c for c in changes if c.tally("phones") < 0 or c.daily.tally("followed").sum() < -1
        ]
        return replace(cls.of(changes), withdrawals=cls.of(leaving) if leaving else None)

    def __add__(self, other: "Sums") -> "Sums":
        first, second = self.withdrawals, other.withdrawals
        withdrawals = first + second if first and second else first or second
        return Sums(self.messages + other.messages, self.likelihood + other.likelihood, withdrawals)

    def encode(self) -> bytes:
        if self.withdrawals:
            whole = replace(self, withdrawals=None).encode()
            return _WITH_WITHDRAWALS + len(whole).to_bytes(4) + whole + self.withdrawals.encode()
        daily = self.likelihood.daily
        terms = [*self.likelihood.terms.tolist(), *daily.terms.ravel().tolist()]
        body = b"".join(term.to_bytes(_TERM_BYTES, "little", signed=True) for term in terms)
        calendar = _CALENDAR.pack(len(daily.days), daily.first_day)
        header = _HEADER.pack(_MAGIC, VERSION, self.messages)
        return header + calendar + self.likelihood.schema.encode() + body

    @classmethod
    def decode(cls, data: bytes, layout: Layout) -> "Sums":
        """`layout` is the pool's, and names the blocks of an old version."""
        if data.startswith(_WITH_WITHDRAWALS):
            end = 8 + int.from_bytes(data[4:8])
            return replace(
                cls.decode(data[8:end], layout), withdrawals=cls.decode(data[end:], layout)
            )
        version = data[3] if len(data) > 3 and data[:3] == _MAGIC else 0
        start, schema = _HEADER.size + _CALENDAR.size * (version > 1), None
        if not 1 <= version <= VERSION or len(data) < start:
            raise FormatError(f"not pooled sums of version 1 to {VERSION}")
        days, first_day = _CALENDAR.unpack_from(data, _HEADER.size) if version > 1 else (0, 0)
        if version > legacy.LAST_VERSION:
            schema, start = Schema.decode(data, start)
        count, rest = divmod(len(data) - start, _TERM_BYTES)
        if rest or (schema and count != schema.term_count + days * len(DAILY)):
            raise FormatError(f"pooled sums of {len(data)} bytes are cut short, or too long")
        terms = (data[at : at + _TERM_BYTES] for at in range(start, len(data), _TERM_BYTES))
        flat = np.array([int.from_bytes(each, "little", signed=True) for each in terms], object)
        messages = _HEADER.unpack_from(data)[2]
        if schema is None:
            return cls(messages, legacy.likelihood(layout, version, flat, first_day, days))
        return cls(messages, Likelihood.from_flat(schema, flat, first_day, days))
