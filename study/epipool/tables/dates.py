"""The ways in which people write a date and a time of day."""

import re
from dataclasses import dataclass
from datetime import date

from epipool.tables.column import CellError
from epipool.tables.options import DateOrder

FIRST_YEAR, LAST_YEAR = 1800, 2099
_CENTURY_PIVOT = 69  # as in POSIX: 68 is 2068, 69 is 1969

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:,? at |,? |t|(?<=\d{4}):)(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?) ?(z|utc|gmt)?"
    r"((?P<sign>[-+])(?P<zone_hour>[01]\d):?(?P<zone_minute>[0-5]\d)?)?$",
    re.ASCII,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})", re.ASCII)
_YEAR_FIRST = re.compile(
    r"((?:19|20)\d\d)(?:(\d\d)(\d\d)|[年년] ?(\d\d?)[月월] ?(\d\d?)[日일])", re.ASCII
)
_NO_YEAR = re.compile(r"(\d\d?)[-/](\d\d?)|\d\d?[-/. ]+[a-z]{3,9}|[a-z]{3,9}[-/. ]+\d\d?", re.ASCII)
# A spreadsheet keeps a time of day as one on the first date that it has.
_NO_DATE = re.compile(r"^(1899-12-3[01]|1900-01-0[01]|1904-01-01|1970-01-01)[ t]")
_HOUR_ALONE = re.compile(r"(\d\d?)(?:[.h](\d\d))? ?(h|hrs|uhr|[ap]\.?m\.?)?", re.ASCII)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b( of)?")


@dataclass(frozen=True)
class WrittenDate:
    """A date's three numbers as written, before it is known which is the day."""

    numbers: tuple[int, int, int]
    order: DateOrder | None  # where the spelling itself settles it
    clock: float | None  # in days from midnight UTC; None for a date alone

    def day(self, order: DateOrder) -> int | None:
        """The ordinal of the date when read in this order, or None if there is no such date."""
        first, second, third = self.numbers
        year, month, day = {
            "day-first": (third, second, first),
            "month-first": (third, first, second),
            "year-first": (first, second, third),
        }[self.order or order]
        if year < 100:
            year += 1900 if year >= _CENTURY_PIVOT else 2000
        try:
            return date(year, month, day).toordinal() if FIRST_YEAR <= year <= LAST_YEAR else None
        except ValueError:
            return None


def parse_date(word: str, year: int | None = None) -> WrittenDate | None:
    """Split a folded cell into a date and a time of day; None if it is not written as one.

    `year` is for a date that has none, such as 19/4 or 19-Apr.
    """
    clock = None
    if ":" in word and (match := _CLOCK.search(word)):
        clock = _time_of_day(match)
        word = word[: match.start()]
    if match := _WEEKDAY.match(word):
        word = word[match.end() :]
    if match := _YEAR_FIRST.fullmatch(word):
        year, month, day = (int(part) for part in match.groups() if part)
        return WrittenDate((year, month, day), "year-first", clock)
    if year and (match := _NO_YEAR.fullmatch(word)):
        word = f"{match[1]}/{match[2]}/{year}" if match[1] else f"{word} {year}"
    if match := _NUMERIC.fullmatch(word):
        numbers = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4 and numbers[0] >= 100 and len(match[4]) <= 2:
            return WrittenDate(numbers, "year-first", clock)
        if len(match[1]) <= 2 and (len(match[4]) == 2 or numbers[2] >= 1000):
            return WrittenDate(numbers, None, clock)
        return None
    return _with_month_name(word, clock)


def parse_clock(word: str) -> float | None:
    """A folded time of day, in days from midnight. None for anything else, a bare number too."""
    word = _NO_DATE.sub("", {"noon": "12:00", "midday": "12:00"}.get(word, word))
    word = word.rstrip("*†").removesuffix(" uhr")
    if (match := _HOUR_ALONE.fullmatch(word)) and (match[3] or "h" in word):
        half = match[3] if match[3] and "m" in match[3] else ""
        word = f"{match[1]}:{match[2] or '00'}{half}"
    match = _CLOCK.fullmatch(f" {word}")
    return _time_of_day(match) if match else None


def _with_month_name(word: str, clock: float | None) -> WrittenDate | None:
    parts = re.findall(r"[0-9]+|[^-/.,' 0-9]+", _ORDINAL.sub("", word))
    months = [_MONTHS[part] for part in parts if part in _MONTHS]
    digits = [part for part in parts if re.fullmatch("[0-9]{1,4}", part)]
    if len(parts) != 3 or len(months) != 1 or len(digits) != 2:
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    if len(year) not in (2, 4):
        return None
    return WrittenDate((int(year), months[0], int(day)), "year-first", clock)


def _time_of_day(match: re.Match[str]) -> float:
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            raise CellError("has no such time of day")
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > 86400:
        raise CellError("has no such time of day")
    if match["sign"]:
        offset = int(match["zone_hour"]) * 3600 + int(match["zone_minute"] or 0) * 60
        seconds -= offset if match["sign"] == "+" else -offset
    return seconds / 86400
