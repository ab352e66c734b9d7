"""Entries rearranged so that they compress. Any payload comes back bit for bit.

A payload's probabilities are 10-bit logarithms that run smoothly along the lags, and in parallel
for the four types. So each is given as its difference from what its neighbours predict.
"""

from collections.abc import Sequence

import numpy as np

from epipool_models.protocol.key_batch import ENTRY_BYTES, KEY_BYTES, PAYLOAD_BYTES, Entry

_KEY_AND_DAY = KEY_BYTES + 4
_TYPES = 4
_STATES_FROM = _KEY_AND_DAY + 14
_LEVELS = 196
_SHIFTS = np.arange(0, 40, 10, dtype=np.uint64)


def entry_bytes(predicted: bool) -> int:
    return _STATES_FROM + 2 * _LEVELS if predicted else ENTRY_BYTES


def _residuals(states: np.ndarray) -> np.ndarray:
    """`(entries, levels)`, folded so that small differences of either sign are small numbers."""
    fives = np.pad(states, ((0, 0), (0, _LEVELS * 5 // 4 - states.shape[1]))).reshape(-1, 5)
    words = np.pad(fives, ((0, 0), (0, 3))).view("<u8")
    levels = (words >> _SHIFTS & 1023).astype(np.int16).reshape(len(states), -1, _TYPES)
    change = np.diff(levels, axis=1, prepend=0)
    change[..., 1::2] -= change[..., ::2]
    change[..., 2] -= change[..., 0]
    signed = (change + 512) % 1024 - 512
    return np.asarray(np.where(signed < 0, -2 * signed - 1, 2 * signed).reshape(len(states), -1))


def _states(residuals: np.ndarray) -> np.ndarray:
    change = ((residuals >> 1) ^ -(residuals & 1)).reshape(len(residuals), -1, _TYPES)
    change[..., 2] += change[..., 0]
    change[..., 1::2] += change[..., ::2]
    levels = (change.cumsum(axis=1, dtype=np.int16) & 1023).astype(np.uint64)
    words = np.bitwise_or.reduce(levels << _SHIFTS, axis=2).astype("<u8")
    fives = words[..., None].view(np.uint8)[..., :5]
    return np.asarray(fives.reshape(len(residuals), -1)[:, : ENTRY_BYTES - _STATES_FROM])


def pack(entries: Sequence[Entry], predicted: bool) -> bytes:
    """Each byte of the keys, days and headers as a column; then the rest, entry by entry."""
    if not entries:
        return b""
    joined = b"".join(key + day.to_bytes(4, "little") + payload for key, day, payload in entries)
    rows = np.frombuffer(joined, np.uint8).reshape(-1, ENTRY_BYTES)
    if not predicted:
        return rows[:, :_KEY_AND_DAY].T.tobytes() + rows[:, _KEY_AND_DAY:].tobytes()
    residuals = _residuals(rows[:, _STATES_FROM:])
    low, high = ((residuals >> shift).astype(np.uint8).tobytes() for shift in (0, 8))
    return b"".join([rows[:, :_STATES_FROM].T.tobytes(), low, high])


def unpack(data: bytes, predicted: bool) -> list[Entry]:
    if not (count := len(data) // entry_bytes(predicted)):
        return []
    width = _STATES_FROM if predicted else _KEY_AND_DAY
    columns, rest = np.split(np.frombuffer(data, np.uint8), [count * width])
    if predicted:
        low, high = rest.reshape(2, count, _LEVELS).astype(np.int16)
        rest = _states(low | high << 8)
    joined = np.hstack([columns.reshape(width, count).T, rest.reshape(count, -1)]).tobytes()
    return [
        Entry(
            joined[at : at + KEY_BYTES],
            int.from_bytes(joined[at + KEY_BYTES : at + _KEY_AND_DAY], "little"),
            joined[at + _KEY_AND_DAY : at + _KEY_AND_DAY + PAYLOAD_BYTES],
        )
        for at in range(0, len(joined), ENTRY_BYTES)
    ]
