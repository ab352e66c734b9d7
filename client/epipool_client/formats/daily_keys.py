"""Daily keys and rolling identifiers, as in version 1.2 of exposure notification.

Tang (2020), section 2, builds on that specification.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from epipool_models.protocol.slices import COMMON

DAY_SECONDS = 86_400
INTERVAL_SECONDS = 600
INTERVALS = DAY_SECONDS // INTERVAL_SECONDS
IDENTIFIER_BYTES = 16
METADATA_BYTES = 4
DRIFT_SECONDS = 2 * 3600

# Returns that many secret random bytes, like `secrets.token_bytes`.
Random = Callable[[int], bytes]

_METADATA = struct.Struct("<Bbxx")
_METADATA_VERSION = 0x40
# A cell must be read without the key, so it stands in the clear in the two spare bytes. This mark,
# in the bits of the first byte that no reader uses, tells it from their usual noise.
_CELL_MARK, _MARK_BITS = 0x2A, 0x3F
_KEYS_AT_ONCE = 1024
_FILTER_SIZE = 2**20


def day_of(seconds: float) -> int:
    """The UTC day, counted from 1970."""
    return int(seconds // DAY_SECONDS)


def date_of(day: int) -> date:
    return date(1970, 1, 1) + timedelta(days=day)


def last_public_day(seconds: float) -> int:
    """The latest day whose key nobody could replay any more."""
    return day_of(seconds - DRIFT_SECONDS) - 1


def derive(secret: bytes, purpose: bytes, size: int = 16) -> bytes:
    return HKDF(SHA256(), size, salt=None, info=purpose).derive(secret)


@lru_cache(maxsize=64)
def _padded_intervals(day: int) -> bytes:
    numbers = range(day * INTERVALS, (day + 1) * INTERVALS)
    return b"".join(struct.pack("<12sI", b"EN-RPI", number % 2**32) for number in numbers)


def _joined_identifiers(key: bytes, day: int) -> bytes:
    cipher = Cipher(algorithms.AES(derive(key, b"EN-RPIK")), modes.ECB())
    return cipher.encryptor().update(_padded_intervals(day))


def identifiers(key: bytes, day: int) -> list[bytes]:
    """One for each ten minutes of the day."""
    joined = _joined_identifiers(key, day)
    return [joined[at : at + IDENTIFIER_BYTES] for at in range(0, len(joined), IDENTIFIER_BYTES)]


def identifier_at(key: bytes, seconds: float) -> bytes:
    return identifiers(key, day_of(seconds))[int(seconds % DAY_SECONDS // INTERVAL_SECONDS)]


def crypt_metadata(key: bytes, identifier: bytes, metadata: bytes) -> bytes:
    """Encrypt or decrypt: in counter mode they are the same."""
    cipher = Cipher(algorithms.AES(derive(key, b"EN-AEMK")), modes.CTR(identifier))
    return cipher.encryptor().update(metadata)


def broadcast_at(key: bytes, seconds: float, transmit_power: int, cell: int | None = None) -> bytes:
    identifier = identifier_at(key, seconds)
    metadata = crypt_metadata(key, identifier, _METADATA.pack(_METADATA_VERSION, transmit_power))
    if cell is not None:
        metadata = struct.pack("<BBH", metadata[0] & ~_MARK_BITS | _CELL_MARK, metadata[1], cell)
    return identifier + metadata


def cell_of(metadata: bytes) -> int:
    """One broadcast in 64 of a phone with no cell seems to name one, which costs only a look."""
    return (
        int.from_bytes(metadata[2:], "little") if metadata[0] & _MARK_BITS == _CELL_MARK else COMMON
    )


def transmit_power_of(key: bytes, identifier: bytes, metadata: bytes) -> int | None:
    """In dBm, or None if the metadata is of another major version."""
    version, power = _METADATA.unpack(crypt_metadata(key, identifier, metadata))
    return power if version >> 6 == _METADATA_VERSION >> 6 else None


class Matcher:
    """Finds which sightings, given as `(identifier, seconds)`, came from which daily keys."""

    def __init__(self, sightings: Iterable[tuple[bytes, float]]) -> None:
        self._seen: dict[bytes, list[tuple[int, float]]] = defaultdict(list)
        self._days: set[int] = set()
        for place, (identifier, seconds) in enumerate(sightings):
            self._seen[identifier].append((place, seconds))
            self._days |= {day_of(seconds - DRIFT_SECONDS), day_of(seconds + DRIFT_SECONDS)}
        # Nearly all identifiers on the board are ruled out by their first bits, in one pass.
        self._filter = np.zeros(_FILTER_SIZE, dtype=bool)
        self._filter[self._first_bits(b"".join(self._seen))] = True

    @staticmethod
    def _first_bits(joined: bytes) -> NDArray[np.integer[Any]]:
        return np.frombuffer(joined, np.uint32)[:: IDENTIFIER_BYTES // 4] & (_FILTER_SIZE - 1)

    def matches(self, keys: Sequence[tuple[bytes, int]]) -> Iterator[tuple[int, int]]:
        """The place among `keys`, given as `(key, day)`, and among the sightings, of each match."""
        near = [place for place, (_, day) in enumerate(keys) if day in self._days]
        for start in range(0, len(near), _KEYS_AT_ONCE):
            places = near[start : start + _KEYS_AT_ONCE]
            joined = b"".join(_joined_identifiers(*keys[place]) for place in places)
            for hit in np.flatnonzero(self._filter[self._first_bits(joined)]).tolist():
                identifier = joined[hit * IDENTIFIER_BYTES : (hit + 1) * IDENTIFIER_BYTES]
                place = places[hit // INTERVALS]
                begins = keys[place][1] * DAY_SECONDS + hit % INTERVALS * INTERVAL_SECONDS
                for sighting, seconds in self._seen.get(identifier, ()):
                    if -DRIFT_SECONDS <= seconds - begins < INTERVAL_SECONDS + DRIFT_SECONDS:
                        yield place, sighting
