"""A letter: what a phone tells one known partner, encrypted and cut up to travel on the board."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from epipool_client.formats.daily_keys import Random, derive
from epipool_client.inference.messages import MAX_FORWARD, MAX_RATIO
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import KEY_BYTES, PAYLOAD_BYTES

VERSION = 1
LETTER_DAYS = 15
GRADIENTS = 12
# Keys to come let partners recognise each other's meetings without a letter every day.
KEY_DAYS = range(-6, 9)

_HEADER = struct.Struct("<BBII")
_DAY = np.dtype([("forward", "<f4"), ("backward", "<f4"), ("gradients", "<f2", GRADIENTS)])
_NO_KEY = bytes(KEY_BYTES)
_NONCE_BYTES, _TAG_BYTES = 12, 16


class PairDay(NamedTuple):
    """One day of a pair message.

    forward: the chance that the writer transmitted on this day, if they had not before. In this
        form a day that later letters no longer cover still fits with those that they do.
    backward: as `Inbox.pair_backward`.
    gradients: of the log of the chance of first transmitting on this day, in shedding.
    """

    forward: float
    backward: float
    gradients: tuple[float, ...] = (0.0,) * GRADIENTS


@dataclass(frozen=True)
class Letter:
    """`days` ends on `day`. Of two letters, the one with the greater `(day, revision)` is newer."""

    day: int
    revision: int
    keys: dict[int, bytes]
    days: Sequence[PairDay]
    farewell: bool = False
    has_mailbox: bool = False  # said in a last byte, which the first release takes for padding

    @property
    def by_day(self) -> dict[int, PairDay]:
        return dict(enumerate(self.days, self.day + 1 - len(self.days)))

    def encode(self) -> bytes:
        most = float(np.finfo(np.float16).max)
        days = [
            (day.forward, day.backward, np.clip(day.gradients, -most, most)) for day in self.days
        ]
        return (
            _HEADER.pack(VERSION, self.farewell, self.day, self.revision)
            + b"".join(self.keys.get(self.day + offset, _NO_KEY) for offset in KEY_DAYS)
            + np.array(days, dtype=_DAY).tobytes()
            + b"\x01" * self.has_mailbox
        )

    @classmethod
    def decode(cls, data: bytes, days: int = LETTER_DAYS) -> "Letter":
        if len(data) < size(days) or data[0] != VERSION:
            raise FormatError(f"not a letter of version {VERSION} and {days} days")
        _, farewell, day, revision = _HEADER.unpack_from(data)
        keys = struct.unpack_from(f"{KEY_BYTES}s" * len(KEY_DAYS), data, _HEADER.size)
        rows = np.frombuffer(data, _DAY, days, size(0))
        if not all(np.isfinite(rows[name]).all() for name in _DAY.names or ()):
            raise FormatError("a letter's numbers are not finite")
        columns = (
            np.clip(rows["forward"].astype(float), 0, MAX_FORWARD).tolist(),
            np.clip(rows["backward"].astype(float), 1 / MAX_RATIO, MAX_RATIO).tolist(),
            map(tuple, rows["gradients"].tolist()),
        )
        return cls(
            day,
            revision,
            {day + at: key for at, key in zip(KEY_DAYS, keys, strict=True) if key != _NO_KEY},
            [PairDay(*row) for row in zip(*columns, strict=True)],
            bool(farewell),
            data[size(days) : size(days) + 1] == b"\x01",
        )


def size(days: int) -> int:
    return _HEADER.size + KEY_BYTES * len(KEY_DAYS) + days * _DAY.itemsize


def _chunk_count(text_bytes: int) -> int:
    return -(-(_NONCE_BYTES + text_bytes + _TAG_BYTES) // PAYLOAD_BYTES)


def addresses(secret: bytes, board_day: int, text_bytes: int) -> list[bytes]:
    """Where the chunks go, in place of daily keys. `secret` is that of one direction of a pair."""
    return [
        derive(secret, b"epipool mailbox v1" + struct.pack("<IH", board_day, chunk))
        for chunk in range(_chunk_count(text_bytes))
    ]


def lock(secret: bytes, purpose: bytes, text: bytes, random: Random) -> bytes:
    nonce = random(_NONCE_BYTES)
    return nonce + ChaCha20Poly1305(derive(secret, purpose, 32)).encrypt(nonce, text, None)


def unlock(secret: bytes, purpose: bytes, data: bytes) -> bytes:
    cipher = ChaCha20Poly1305(derive(secret, purpose, 32))
    try:
        return cipher.decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], None)
    except (InvalidTag, ValueError):
        raise FormatError("it is damaged, or was written for another phone") from None


def seal(secret: bytes, text: bytes, random: Random) -> list[bytes]:
    """One payload for each address."""
    total = _chunk_count(len(text)) * PAYLOAD_BYTES
    padded = text.ljust(total - _NONCE_BYTES - _TAG_BYTES, b"\0")
    sealed = lock(secret, b"epipool letter v1", padded, random)
    return [sealed[at : at + PAYLOAD_BYTES] for at in range(0, total, PAYLOAD_BYTES)]


def unseal(secret: bytes, chunks: Sequence[bytes]) -> bytes:
    """The text, with its padding."""
    return unlock(secret, b"epipool letter v1", b"".join(chunks))
