"""The anonymous message that carries a change in one phone's likelihood to the pool."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epipool_models.errors import FormatError, WrongModel, WrongSize, WrongVersion
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import SCALE, Likelihood, term_count

VERSION = 1
ID_BYTES = 16
TERM_BYTES = 5
LARGEST_TERM = 2 ** (8 * TERM_BYTES - 1) - 1

_MAGIC = b"EPM"
_HEADER = struct.Struct(f"<3sB8s{ID_BYTES}sI")
HEADER_BYTES = _HEADER.size


def message_size(layout: Layout) -> int:
    """Every message of a layout has this many bytes, whatever it says."""
    return HEADER_BYTES + TERM_BYTES * term_count(layout.dimension)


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

    def encode(self) -> bytes:
        if len(self.id) != ID_BYTES:
            raise ValueError(f"a message id has {ID_BYTES} bytes, got {len(self.id)}")
        terms = self.change.widened(self.layout.dimension).terms
        largest = np.abs(terms).max()
        if largest > LARGEST_TERM:
            raise ValueError(
                f"a term of {largest / SCALE:.0f} is beyond the {LARGEST_TERM / SCALE:.0f} "
                "that a message holds"
            )
        body = terms.astype("<i8").view(np.uint8).reshape(-1, 8)[:, :TERM_BYTES]
        header = _HEADER.pack(_MAGIC, VERSION, self.layout.fingerprint, self.id, self.day)
        return header + body.tobytes()

    @classmethod
    def decode(cls, data: bytes, layout: Layout) -> "Message":
        """Read a message of `layout`, or of one that `layout` has grown from."""
        return cls(*header_of(data, layout), *changes_of([data]))


class Header(NamedTuple):
    id: bytes
    day: int
    layout: Layout


def header_of(data: bytes, layout: Layout) -> Header:
    """Check a whole message. Any terms are valid, so they can be left for `changes_of`."""
    own_layout = layout_of(data, layout)
    if len(data) != message_size(own_layout):
        raise WrongSize(
            f"wrong size: a message of this model has {message_size(own_layout)} bytes, "
            f"got {len(data)}"
        )
    *_, message_id, day = _HEADER.unpack_from(data)
    return Header(message_id, day, own_layout)


def changes_of(messages: Sequence[bytes]) -> list[Likelihood]:
    """The terms of checked messages, read together. Each is as wide as the widest."""
    size = max(map(len, messages))
    joined = b"".join(message.ljust(size, b"\0") for message in messages)
    shape = (len(messages), (size - HEADER_BYTES) // TERM_BYTES)
    # Each term is read with the three bytes before it, which the shift drops, keeping the sign.
    overlapping = np.ndarray(shape, "<i8", joined, HEADER_BYTES - 3, (size, TERM_BYTES))
    return [Likelihood(terms) for terms in overlapping >> 24]


def layout_of(data: bytes, layout: Layout) -> Layout:
    """Which layout in the lineage of `layout` the message at the start of `data` was made for."""
    if len(data) < HEADER_BYTES:
        raise WrongSize(f"wrong size: a message has {message_size(layout)} bytes, got {len(data)}")
    magic, version, fingerprint, *_ = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise FormatError(f"not an epipool message: it starts with {magic!r}, not {_MAGIC!r}")
    if version != VERSION:
        raise WrongVersion(f"wrong version: this server reads version {VERSION}, got {version}")
    if fingerprint not in layout.lineage:
        raise WrongModel(
            f"wrong model: the message is for {fingerprint.hex()}, the pool is "
            f"{layout.fingerprint.hex()}; fetch the posterior again"
        )
    return layout.lineage[fingerprint]
