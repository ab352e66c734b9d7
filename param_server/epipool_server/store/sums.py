"""A sum of messages, and its stored form."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epipool_models.errors import FormatError
from epipool_models.quadratic.likelihood import Likelihood

VERSION = 1

_MAGIC = b"EPS"
_HEADER = struct.Struct("<3sBQ")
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
        """Of one width. Terms of messages are below 2**39, so 2**24 add safely in 64 bits."""
        total = np.sum([change.terms for change in changes], axis=0)
        return cls(len(changes), Likelihood(total.astype(object)))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.messages + other.messages, self.likelihood + other.likelihood)

    def encode(self) -> bytes:
        terms = self.likelihood.terms.tolist()
        body = b"".join(term.to_bytes(_TERM_BYTES, "little", signed=True) for term in terms)
        return _HEADER.pack(_MAGIC, VERSION, self.messages) + body

    @classmethod
    def decode(cls, data: bytes) -> "Sums":
        if data[:4] != _MAGIC + bytes([VERSION]) or len(data) % _TERM_BYTES != _HEADER.size:
            raise FormatError(f"not pooled sums of version {VERSION}")
        terms = [
            int.from_bytes(data[start : start + _TERM_BYTES], "little", signed=True)
            for start in range(_HEADER.size, len(data), _TERM_BYTES)
        ]
        return cls(_HEADER.unpack_from(data)[2], Likelihood(np.array(terms, dtype=object)))
