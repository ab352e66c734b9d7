"""A sum of messages, and its stored form."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epipool_models.errors import FormatError
from epipool_models.quadratic.daily import DAILY, NO_DAYS, Daily
from epipool_models.quadratic.likelihood import Likelihood, from_version_1

VERSION = 2

_MAGIC = b"EPS"
_HEADER = struct.Struct("<3sBQ")
# From version 2: how many days of tallies follow the terms, and the first of them.
_CALENDAR = struct.Struct("<QQ")
# Room for 2**88 of the largest messages; beyond it, encoding raises and does not wrap.
_TERM_BYTES = 16


@dataclass(frozen=True)
class Sums:
    """`likelihood.terms` are Python integers."""

    messages: int
    likelihood: Likelihood

    @classmethod
    def zero(cls) -> "Sums":
        return cls(0, Likelihood(Likelihood.zero(0).terms.astype(object)))

    @classmethod
    def of(cls, changes: Sequence[Likelihood]) -> "Sums":
        """Terms of messages are below 2**39, so 2**24 add safely in 64 bits."""
        width = max(change.dimension for change in changes)
        terms = np.sum([change.widened(width).terms for change in changes], axis=0)
        daily = sum((change.daily for change in changes), NO_DAYS).trimmed()
        daily = Daily(daily.first_day, daily.terms.astype(object))
        return cls(len(changes), Likelihood(terms.astype(object), daily))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.messages + other.messages, self.likelihood + other.likelihood)

    def encode(self) -> bytes:
        daily = self.likelihood.daily
        terms = [*self.likelihood.terms.tolist(), *daily.terms.ravel().tolist()]
        body = b"".join(term.to_bytes(_TERM_BYTES, "little", signed=True) for term in terms)
        calendar = _CALENDAR.pack(len(daily.days), daily.first_day)
        return _HEADER.pack(_MAGIC, VERSION, self.messages) + calendar + body

    @classmethod
    def decode(cls, data: bytes) -> "Sums":
        if len(data) % _TERM_BYTES != _HEADER.size or data[:3] != _MAGIC or data[3] not in (1, 2):
            raise FormatError(f"not pooled sums of version 1 to {VERSION}")
        _, version, messages = _HEADER.unpack_from(data)
        starts = range(_HEADER.size + _CALENDAR.size * (version > 1), len(data), _TERM_BYTES)
        terms = np.array(
            [int.from_bytes(data[at : at + _TERM_BYTES], "little", signed=True) for at in starts],
            dtype=object,
        )
        if version == 1:
            return cls(messages, Likelihood(from_version_1(terms)))
        days, first_day = _CALENDAR.unpack_from(
            data.ljust(_HEADER.size + _CALENDAR.size), _HEADER.size
        )
        if days * len(DAILY) > len(terms):
            raise FormatError(f"pooled sums of {len(data)} bytes cannot hold {days} days")
        return cls(messages, Likelihood.from_flat(terms, first_day, days))
