"""The field that one header names: by its own name, or by an everyday spelling."""

import re
from collections.abc import Mapping

from epipool.tables.spellings import (
    ALIASES,
    DATE_WORDS,
    DATED_SPELLINGS,
    DELAYS,
    SPELLINGS,
    TIME_COLUMNS,
)
from epipool.tables.text import as_western, has_undecoded_bytes
from epipool.tables.units import DAYS_IN, UNIT_WORDS, unit_in, words_of
from epipool_models.text import fold, tidy

_FORMAT = re.compile(
    r"[(\[]\s*(utc|[dmy]+([-/. ][dmy]+){2}|hh:?mm|y(es)?/no?|[01]/[01])\s*[)\]]", re.I
)
_IDS = re.compile(r"(^| )(id|ids|uid|no|nr|number|code|name|by|infector)$")
# How well a header names a field. Of those that name one field, only the best count.
_OWN_NAME, _FINE_DELAY, _EVERYDAY_NAME, _LAST_RESORT = range(4)


def squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", fold(text))


def _lookup(spellings: Mapping[str, list[str]]) -> dict[str, str]:
    return {squeezed(text): name for name, texts in spellings.items() for text in texts}


EXACT = {table: {squeezed(name): name for name in names} for table, names in SPELLINGS.items()}
EXACT["people"] |= {squeezed(alias): name for alias, name in ALIASES.items()}
_EVERYDAY = {table: _lookup(names) for table, names in SPELLINGS.items()}
_DATED = {table: _lookup(names) for table, names in DATED_SPELLINGS.items()}


def tidy_header(cell: str) -> str:
    return tidy((as_western(cell) or cell) if has_undecoded_bytes(cell) else cell)


def stem(header: str) -> list[str]:
    return [word for word in words_of(_FORMAT.sub(" ", header)) if word not in ("of", "the")]


def recognise(table: str, header: str, has_dates: bool = True) -> tuple[str, int] | None:
    """The field that a header names, and how well."""
    if name := EXACT[table].get(squeezed(header)):
        return name, _OWN_NAME
    words = stem(header)
    key = "".join(word for word in words if word not in DATE_WORDS)
    if DATE_WORDS.intersection(words) and key in _DATED[table]:
        return _DATED[table][key], _EVERYDAY_NAME
    if name := EXACT[table].get(key) or _EVERYDAY[table].get(key):
        # "date infected" is not the yes-or-no column.
        dated = DATE_WORDS.intersection(words) and not is_time(name)
        return None if dated else (name, _EVERYDAY_NAME)
    if has_dates and table == "people" and key in _DATED[table]:
        return _DATED[table][key], _LAST_RESORT
    if not (unit := unit_in(header)):
        return None
    bare = " ".join(word for word in words if word not in (*UNIT_WORDS, "in"))
    name = (recognise(table, bare, False) or [""])[0] if bare and not unit_in(bare) else ""
    if name in (*DELAYS, "days_since_onset"):
        return name, _FINE_DELAY if DAYS_IN[unit] < 1 else _LAST_RESORT - (unit == "days")
    # The week or year of an onset is a label, and counts from no fixed day.
    return (name, _LAST_RESORT - (unit == "days")) if is_time(name) and DAYS_IN[unit] <= 1 else None


def names_people(header: str) -> bool:
    return bool(_IDS.search(" ".join(words := words_of(header)))) and not (
        {*words} & {*DATE_WORDS, *UNIT_WORDS, "onset"}
    )


def is_time(name: str) -> bool:
    return name in ("date", "days_since_onset", *TIME_COLUMNS, *DELAYS)
