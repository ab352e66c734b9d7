"""Guesses at what headers mean. They go into messages, and nothing is read by them."""

import difflib
import re
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence

from epipool.tables.assays import is_assay
from epipool.tables.cells import Cells, are_amounts, are_clocks, are_dates
from epipool.tables.recognition import names_people
from epipool.tables.spellings import ALIASES, CLOCK, DATE_WORDS, DELAYS, SPELLINGS, TIME_COLUMNS
from epipool.tables.text import quote
from epipool.tables.units import words_of
from epipool_models.findings import Finding
from epipool_models.text import fold

Unread = Mapping[str, Cells]  # each header, with its first cells

_ILL = r"sym|onset|sx|ill|fever|sick|prodrom|rash|beginn|erkrank|d[eé]but|inicio"
_EXPOSED = r"exp|[ck]onta[ck]t|infect(?!or)|bitt?e|travel|meal|visit|arriv|depart|source"
# As in t_s1 and t_i2L, where the digit is 1 for the infector and 2 for the infectee.
_S, _I = r"(?<![a-z])t?_?s", r"(?<![a-z])t?_?[ie]"
_FIRST, _LAST = r"(start|first|from|min|arriv|l$)", r"(end|last|to$|max|depart|r$)"
_HINTS = {
    "people": {
        "infector_exposure_start": rf"({_EXPOSED}|{_I})_?1.*{_FIRST}",
        "infector_exposure_end": rf"({_EXPOSED}|{_I})_?1.*{_LAST}",
        "infectee_exposure_start": rf"({_EXPOSED}|{_I})_?2.*{_FIRST}",
        "infectee_exposure_end": rf"({_EXPOSED}|{_I})_?2.*{_LAST}",
        "infector_onset": rf"({_ILL}|{_S})\w*1$|(?=.*(infector|index|primary)).*({_ILL})",
        "infectee_onset": rf"({_ILL}|{_S})\w*2$|(?=.*(infectee|second)).*({_ILL})",
        "onset": _ILL,
        "exposure_start": rf"(?=.*({_EXPOSED})).*{_FIRST}",
        "exposure_end": rf"(?=.*({_EXPOSED})).*{_LAST}",
        "exposure": _EXPOSED,
        "serial_interval": r"serial|^si$",
        "delay": r"in[ck]ub|^(days|hours|lag|interval)$",
    },
    "tests": {
        "id": r"id$|person|patient|subject|name",
        "days_since_onset": r"onset|sym|^days$",
        "date": r"date|day|time|when|taken|swab",
        "result": r"res|pos|ct|cq|detect|outcome",
    },
    "contacts": {"date": r"date|day|time|when", "a": r"1|from|index|case", "b": r"2|to|contact"},
}
_ANOTHER_EVENT = re.compile(
    r"hospital|clinic|doctor|admi[st]|confirm|report|notif|diagnos|isolat|death|birth|recover|"
    r"resol|duration|length"
)
_RESCALING = re.compile(
    r"(?<![a-z])(counts?|freq|frequency|weights?|cases|total|censor\w*|truncat\w*|[ps]window|"
    r"relative.obs.time|delay.(upr|upper|lwr|lower))(?![a-z])"
)
_WHAT_ELSE = {
    "people": "a list of cases has exposure and onset, or delay; pairs have infector_onset and "
    "infectee_onset, or id, infector_id and onset; counts of tests have days_since_onset, tested "
    "and positive",
    "tests": "tests have id, date and result, or days_since_onset, tested and positive",
    "contacts": "contacts have date, a and b",
}


def could_be(name: str, header: str, cells: Cells) -> bool:
    """Whether the column holds what that field does. Ids, counts and 0 or 1 would pass for days."""
    name = ALIASES.get(name, name)
    if name in (*DELAYS, "days_since_onset"):
        return are_amounts(cells) and not names_people(header)
    if name not in TIME_COLUMNS and name != "date":
        return True
    words = {*words_of(header)}
    if name != "date" and (_ANOTHER_EVENT.search(fold(header)) or "to" in words_of(header)[1:-1]):
        return False
    timed = words & {"t", "onset", "exposure", *DATE_WORDS} and not names_people(header)
    return are_dates(cells) or bool(timed and are_amounts(cells) and not are_clocks(cells))


def _guesses(table: str, unread: Unread, found: Collection[str]) -> Iterator[tuple[str, str]]:
    left = [header for header in unread if header.isprintable() and 0 < len(header) < 60]
    given = {*found}
    for name, pattern in _HINTS[table].items():
        own = ALIASES.get(name, name)
        if own in given or any(each.startswith(f"{own}_") for each in given):
            continue
        headers = [header for header in left if could_be(name, header, unread[header])]
        matches = [header for header in headers if re.search(pattern, fold(header))]
        if name in SPELLINGS[table] and "infect" not in name:
            near = difflib.get_close_matches(name, list(map(fold, headers)), 1, 0.75)
            matches = [header for header in headers if fold(header) in near] or matches
        if matches:
            left.remove(matches[0])
            given.add(own)
            yield name, matches[0]


def likeliest_options(table: str, unread: Unread, found: Collection[str] = ()) -> str:
    """The end of a message about `unread` columns, in a table that has the fields `found`."""
    prefix = "" if table == "people" else f"{table}."
    options = [
        f"--column {prefix}{name}={shlex.quote(header)}"
        for name, header in _guesses(table, unread, found)
    ]
    likeliest = f"The likeliest options are {' '.join(options)}. " * bool(options)
    return f"{likeliest}Name a column with --column {prefix}NAME=HEADER: {_WHAT_ELSE[table]}."


def index_code(unread: Unread, homes: Cells, onsets: Sequence[bool]) -> str:
    """COLUMN=VALUE, for a code that one case has in each of the first households."""
    for header, cells in unread.items():
        if re.search(r"member|role|index|status|relation|type|case", fold(header)):
            for value in dict.fromkeys(cells if len(cells) == len(homes) == len(onsets) else ()):
                rows = [row for row, cell in enumerate(cells) if cell == value]
                own = [homes[row] for row in rows]
                # The last household may be cut short.
                once_each = len({*own}) == len(own) >= max(len({*homes}) - 1, 3)
                if once_each and all(onsets[row] for row in rows):
                    return shlex.quote(f"{header}={value}")
    return ""


def passed_over(table: str, unread: Unread, found: Collection[str]) -> Iterator[Finding]:
    """Warnings of columns that were not read, and would change the answer if they meant this."""
    of_pairs = any(name.startswith(("infector", "serial")) for name in found)
    timed = table != "people" or any(name.endswith(CLOCK) for name in found)
    for header, cells in unread.items():
        word, dated = fold(header), could_be("onset", header, cells)
        if table == "tests" and is_assay(header):
            action = "If it is another assay, name each with --assay HEADER."
        elif table == "people" and "infector" in word and dated and not of_pairs:
            action = "If it is the infector's onset, add --column infector_onset=HEADER."
        elif (
            table == "people"
            and "serial" in word
            and could_be("delay", header, cells)
            and not of_pairs
        ):
            action = "If this is a table of pairs, add --column serial_interval=HEADER."
        elif header == "EL" and "infector_onset" in found:
            action = "If EL to SR bound the two onsets more exactly, add --serial-intervals."
        elif not timed and are_clocks(cells):
            action = (
                "If it is the time of day of a date that was read, add --column onset_time=HEADER "
                "or exposure_time=HEADER."
            )
        elif table != "contacts" and (_RESCALING.search(word) or word in ("n", "tested")):
            action = (
                f"If it counts the rows, add --column {'count' if table == 'people' else 'tested'}"
                "=HEADER, and if it bounds a delay, name it too (docs/study-files.md)."
            )
        else:
            continue
        yield Finding("column_unused", f"{quote(header)} was not read.", action, blocking=False)
