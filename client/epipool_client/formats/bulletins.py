"""A bulletin: what a phone tells the rest of a group, so that each can solve the whole group."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epipool_client.formats.daily_keys import derive
from epipool_client.formats.letters import LETTER_DAYS
from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import KEY_BYTES

VERSION = 1
SEATS = 12
MOST_SIGNS = 32
DAYS_AHEAD = 8
ONSET, GENERIC_TEST = 0, 255  # any other kind of sign is one more than a test's place in the layout
# The columns of a story, which are all logarithms.
HAZARD, BY_EXPOSURE, BY_ONSET = 0, 1, slice(2, 6)
STORY_COLUMNS = 6

SECRET_BYTES = 32
_INVITATION = struct.Struct(f"<3sB{SECRET_BYTES}sB?")
_HEADER = struct.Struct("<B?IIIe")
_SIGN = struct.Struct("<BHB?")
_DEPENDANT = struct.Struct("<BIe")
_NEVER_WATCHED = 2**32 - 1
_NO_KEY, _UNUSED = bytes(KEY_BYTES), 255
_LARGEST_LOG = 60.0
_LEAST_STORY_DAYS = 35


class Invitation(NamedTuple):
    secret: bytes
    seat: int
    home: bool

    def encode(self) -> bytes:
        return _INVITATION.pack(b"EPG", VERSION, *self)

    @classmethod
    def decode(cls, data: bytes) -> "Invitation":
        if len(data) != _INVITATION.size or data[:4] != b"EPG" + bytes([VERSION]):
            raise FormatError(f"not an invitation of version {VERSION}")
        if not 0 < (invitation := cls(*_INVITATION.unpack(data)[2:])).seat < SEATS:
            raise FormatError(f"an invitation is for seat 1 to {SEATS - 1}")
        return invitation


class Sign(NamedTuple):
    """An onset or a result. `who` is 0 for the writer, or else a dependant's number."""

    who: int
    day: int
    kind: int
    positive: bool


class Dependant(NamedTuple):
    """A housemate with no phone. `watched_from` is None if their symptoms would go unreported."""

    number: int
    watched_from: int | None
    weight: float


def story_days(days: int) -> int:
    return max(days, _LEAST_STORY_DAYS)


def size(days: int) -> int:
    tables = (story_days(days) + DAYS_AHEAD) * STORY_COLUMNS + days * SEATS
    lists = MOST_SIGNS * _SIGN.size + (SEATS - 1) * _DEPENDANT.size
    return _HEADER.size + KEY_BYTES * (days + DAYS_AHEAD) + lists + 2 * tables


def seat_secret(secret: bytes, seat: int) -> bytes:
    """Takes the place of a pair's secret, for all that one member writes."""
    return derive(secret, b"epipool seat v1" + bytes([seat]), SECRET_BYTES)


@dataclass(frozen=True, eq=False)
class Bulletin:
    """started: the writer's first watched day.
    past: the log odds of an infection that is over, and still protects.
    story: all that the writer knows beyond `signs`, by day, up to `DAYS_AHEAD` after `day`.
    met: `(days, SEATS)`, the weight of contact with each member, up to `day`.
    """

    day: int
    revision: int
    started: int
    past: float
    keys: dict[int, bytes]
    signs: Sequence[Sign]
    dependants: Sequence[Dependant]
    story: Floats
    met: Floats
    farewell: bool = False

    @classmethod
    def parting(cls, day: int, revision: int, days: int = LETTER_DAYS) -> "Bulletin":
        story = np.zeros((story_days(days) + DAYS_AHEAD, STORY_COLUMNS))
        return cls(day, revision, day, 0, {}, [], [], story, np.zeros((days, SEATS)), True)

    def encode(self) -> bytes:
        most, days = float(np.finfo(np.float16).max), len(self.met)
        past = min(max(self.past, -_LARGEST_LOG), _LARGEST_LOG)
        signs = (_SIGN.pack(s.who, self.day - s.day, s.kind, s.positive) for s in self.signs)
        dependants = (
            _DEPENDANT.pack(number, _NEVER_WATCHED if day is None else day, min(weight, most))
            for number, day, weight in self.dependants
        )
        unused = bytes([_UNUSED])
        return b"".join(
            [
                _HEADER.pack(VERSION, self.farewell, self.day, self.revision, self.started, past),
                *(self.keys.get(day, _NO_KEY) for day in key_days(self.day, days)),
                b"".join(signs).ljust(MOST_SIGNS * _SIGN.size, unused),
                b"".join(dependants).ljust((SEATS - 1) * _DEPENDANT.size, unused),
                np.clip(self.story, -_LARGEST_LOG, _LARGEST_LOG).astype("<f2").tobytes(),
                np.minimum(self.met, most).astype("<f2").tobytes(),
            ]
        )

    @classmethod
    def decode(cls, data: bytes, days: int = LETTER_DAYS) -> "Bulletin":
        if len(data) < size(days) or data[0] != VERSION:
            raise FormatError(f"not a bulletin of version {VERSION} and {days} days")
        _, farewell, day, revision, started, past = _HEADER.unpack_from(data)
        lengths = [KEY_BYTES * (days + DAYS_AHEAD), MOST_SIGNS * _SIGN.size]
        lengths.append((SEATS - 1) * _DEPENDANT.size)
        ends = np.cumsum([_HEADER.size, *lengths]).tolist()
        keys, signs, dependants, tables = map(
            data.__getitem__, map(slice, ends, [*ends[1:], size(days)])
        )
        story, met = np.split(np.frombuffer(tables, "<f2").astype(float), [-days * SEATS])
        listed = [
            Dependant(number, None if since == _NEVER_WATCHED else since, weight)
            for number, since, weight in _DEPENDANT.iter_unpack(dependants)
            if 0 < number < _UNUSED
        ]
        weights = np.append(met, [each.weight for each in listed])
        logs = np.append(story, past)
        if not (
            np.all(np.abs(logs) <= _LARGEST_LOG) and np.all((weights >= 0) & (weights < np.inf))
        ):
            raise FormatError("a bulletin's numbers are out of range")
        each_key = struct.iter_unpack(f"{KEY_BYTES}s", keys)
        return cls(
            day,
            revision,
            started,
            past,
            {
                at: key
                for at, (key,) in zip(key_days(day, days), each_key, strict=True)
                if key != _NO_KEY
            },
            [
                Sign(who, day - age, kind, positive)
                for who, age, kind, positive in _SIGN.iter_unpack(signs)
                if who != _UNUSED
            ],
            listed,
            story.reshape(-1, STORY_COLUMNS),
            met.reshape(days, SEATS),
            farewell,
        )


def key_days(day: int, days: int) -> range:
    """Keys to come let members recognise each other without a bulletin every day."""
    return range(day + 1 - days, day + 1 + DAYS_AHEAD)
