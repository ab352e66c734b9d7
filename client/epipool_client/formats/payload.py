"""The 256 bytes published with a daily key (docs/protocol.md)."""

import struct
from dataclasses import dataclass

import numpy as np

from epipool_client.inference.messages import MAX_RATIO
from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import PAYLOAD_BYTES

VERSION = 1
ROUNDS = 2**16

_HEADER = struct.Struct("<BBBBHIhH")
_BITS = 10
_PLACE_VALUES = 2 ** np.arange(_BITS)
MAX_STATES = (PAYLOAD_BYTES - _HEADER.size) * 8 // _BITS

# Levels to a factor of e. The hazard is finer because a reader subtracts its own part from it.
_STATE_LEVELS, _RATIO_LEVELS, _HAZARD_LEVELS = 32, 64, 256
_LEAST_LOG_HAZARD = -32
_MOST_LOG_HAZARD = 8


def check_fits(lags: int, types: int) -> None:
    if lags * types + 1 > MAX_STATES:
        raise ValueError(
            f"a payload holds a shedding curve of at most {(MAX_STATES - 1) // types} days "
            f"for {types} types of person, and this one has {lags}"
        )


def with_types(by_type: Floats, types: int) -> Floats:
    """Probabilities with 2 or 4 types on the last axis, split or merged to have `types`."""
    if by_type.shape[-1] == types:
        return by_type
    if types == 2:
        return np.asarray(by_type[..., ::2] + by_type[..., 1::2])
    return np.asarray(np.repeat(by_type, 2, axis=-1) * np.tile([1 - TOP_FIFTH, TOP_FIFTH], 2))


@dataclass(frozen=True, eq=False)
class Payload:
    """One day of `Beliefs`, and what its publisher knew.

    age: days from the key's day to the day of publishing, which fixes the quiet default it used.
    round: of the publication whose curves it used, modulo `ROUNDS`.
    last_batch: the last batch of the board that it had read.
    """

    infectious: Floats
    types: int
    day_ratio: float
    day_hazard: float
    age: int
    round: int
    last_batch: int

    @property
    def lags(self) -> int:
        return (len(self.infectious) - 1) // self.types

    def row(self, types: int) -> Floats:
        """`infectious`, for a reader whose curves have that many types."""
        states = with_types(self.infectious[:-1].reshape(-1, self.types), types)
        return np.append(states, self.infectious[-1])

    def encode(self) -> bytes:
        check_fits(self.lags, self.types)
        with np.errstate(divide="ignore"):
            logs = np.log(np.append(self.infectious, self.day_hazard))
        states = np.clip(np.rint(logs[:-1] * _STATE_LEVELS) + 2**_BITS - 1, 0, 2**_BITS - 1)
        # Never zero: a reader who divides out its own message must be able to doubt the infection.
        states[-1] = max(states[-1], 1)
        hazard = np.clip(logs[-1], _LEAST_LOG_HAZARD, _MOST_LOG_HAZARD) - _LEAST_LOG_HAZARD
        header = _HEADER.pack(
            VERSION,
            self.types,
            self.lags,
            min(self.age, 255),
            self.round % ROUNDS,
            self.last_batch,
            round(np.log(np.clip(self.day_ratio, 1 / MAX_RATIO, MAX_RATIO)) * _RATIO_LEVELS),
            round(hazard * _HAZARD_LEVELS),
        )
        bits = (states.astype(int)[:, None] & _PLACE_VALUES) > 0
        return (header + np.packbits(bits, bitorder="little").tobytes()).ljust(PAYLOAD_BYTES, b"\0")

    @classmethod
    def decode(cls, data: bytes) -> "Payload":
        if len(data) != PAYLOAD_BYTES:
            raise FormatError(f"a payload has {PAYLOAD_BYTES} bytes, got {len(data)}")
        version, types, lags, age, number, last_batch, ratio, hazard = _HEADER.unpack_from(data)
        if version != VERSION:
            raise FormatError(f"this release reads payloads of version {VERSION}, got {version}")
        count = lags * types + 1
        if types not in (2, 4) or not 1 < count <= MAX_STATES:
            raise FormatError(f"a payload cannot hold {lags} days of {types} types")
        packed = np.frombuffer(data, np.uint8, offset=_HEADER.size)
        bits = np.unpackbits(packed, count=count * _BITS, bitorder="little")
        levels = bits.reshape(count, _BITS) @ _PLACE_VALUES
        log_ratio, log_hazard = ratio / _RATIO_LEVELS, hazard / _HAZARD_LEVELS + _LEAST_LOG_HAZARD
        if not levels[-1] or abs(log_ratio) > 28 or log_hazard > _MOST_LOG_HAZARD:
            raise FormatError("a payload's numbers are out of range")
        infectious = np.exp((levels - 2**_BITS + 1) / _STATE_LEVELS) * (levels > 0)
        return cls(
            infectious / infectious.sum(),
            types,
            float(np.exp(log_ratio)),
            float(np.exp(log_hazard)) if hazard else 0.0,
            age,
            number,
            last_batch,
        )
