"""Checking what an app records, and turning a radio measurement into a weight."""

import math
from datetime import UTC, date, datetime, time, tzinfo
from numbers import Real
from zoneinfo import ZoneInfo

from epipool_client.formats.daily_keys import (
    DAY_SECONDS,
    DRIFT_SECONDS,
    IDENTIFIER_BYTES,
    date_of,
    day_of,
)
from epipool_client.log.state import STATES, CheckIn, Entry, PastInfection, Sighting, Status, Test
from epipool_models.quadratic.layout import MAX_NAME_LENGTH

# A moment: a datetime with a time zone, seconds since 1970, or one of the owner's dates.
When = datetime | date | float

_UNIT_SECONDS = 15 * 60
_CLOSE_DECIBELS = 55.0
_HALVING_DECIBELS = 6.0
_MOST_WEIGHT = 1e4


def _number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} is a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def contact_weight(duration: float, attenuation: float) -> float:
    """1 for a quarter of an hour at up to 55 dB, halving with each 6 dB more.

    In free space 6 dB is a doubling of the distance. `duration` is in seconds.
    """
    duration = _number("the duration in seconds", duration, 0, DAY_SECONDS)
    excess = max(_number("the attenuation in dB", attenuation, 0, 255) - _CLOSE_DECIBELS, 0)
    return duration / _UNIT_SECONDS * math.exp2(-excess / _HALVING_DECIBELS)


def weight_of_signal(duration: float, rssi: float, transmit_power: int) -> float:
    """Both powers are in dBm."""
    attenuation = transmit_power - _number("the RSSI in dBm", rssi, -127, 20)
    return contact_weight(duration, max(attenuation, 0))


def seconds_of(when: When, zone: tzinfo, now: float, clock_offset: float) -> float:
    """On the server's clock. A date is taken at noon, or now if that is today and earlier."""
    if isinstance(when, datetime):
        if when.utcoffset() is None:
            raise ValueError(f"{when} has no time zone, so its UTC day is unknown")
        return when.timestamp() + clock_offset
    if not isinstance(when, date):
        return _number("a time, if not a date or a datetime,", when, 0, 2**33) + clock_offset
    if when > (today := datetime.fromtimestamp(now, zone).date()):
        raise ValueError(f"the entry's day is in the future: today is {today}")
    return min(datetime.combine(when, time(12), zone).timestamp(), now)


def shift_of(seconds: float, zone: tzinfo) -> int:
    """The owner's date at that moment, less the UTC one."""
    return (datetime.fromtimestamp(seconds, zone).date() - date_of(day_of(seconds))).days


def zone_of(timezone: tzinfo | str | None) -> tzinfo:
    if timezone is None or isinstance(timezone, tzinfo):
        return timezone or UTC
    try:
        return ZoneInfo(timezone)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"timezone is like 'Europe/London', or a tzinfo: {timezone!r}") from None


def check_name(what: str, name: object) -> None:
    if not (isinstance(name, str) and 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()):
        raise ValueError(f"{what} has 1 to {MAX_NAME_LENGTH} printable characters, got {name!r}")


def check(entry: Entry, first_day: int, now: float) -> None:
    """Raise ValueError unless the entry makes sense, and lies from `first_day` to now."""
    if not isinstance(entry, Entry):
        raise ValueError(f"not an entry of a phone's log: {entry!r}")
    if type(entry.time if isinstance(entry, Sighting) else entry.day) is not int:
        raise ValueError(f"an entry's day or time is a whole number: {entry!r}")
    if isinstance(entry, Sighting):
        if not isinstance(entry.identifier, bytes) or len(entry.identifier) != IDENTIFIER_BYTES:
            raise ValueError(f"an identifier has {IDENTIFIER_BYTES} bytes: {entry.identifier!r}")
        _number("the duration in seconds", entry.duration, 0, DAY_SECONDS)
        _number("a weight", entry.weight, 0, _MOST_WEIGHT)
    if isinstance(entry, Test):
        check_name("a kind of test", entry.kind)
        if not isinstance(entry.positive, bool):
            raise ValueError(f"a result is True or False, got {entry.positive!r}")
        if not isinstance(entry.laboratory, bool):
            raise ValueError(f"laboratory is True or False, got {entry.laboratory!r}")
    if isinstance(entry, CheckIn):
        if not isinstance(entry.answered, bool):
            raise ValueError(f"answered is True or False, got {entry.answered!r}")
        if type(entry.since) is not int or entry.since > entry.day:
            raise ValueError(f"a check-in asks about days up to its own: {entry!r}")
    if isinstance(entry, Status) and entry.state not in STATES:
        raise ValueError(f"a status is one of {', '.join(STATES)}, got {entry.state!r}")
    if entry.day > day_of(now + DRIFT_SECONDS):
        raise ValueError(f"the entry's day is in the future: today is {date_of(day_of(now))}")
    if entry.day < first_day and not isinstance(entry, PastInfection):
        raise ValueError(f"the entry is too old: the log takes them from {date_of(first_day)} on")
