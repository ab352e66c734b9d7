"""Guesses at what headers mean. They go into messages, and nothing is read by them."""

import difflib
import re
import shlex
from collections.abc import Collection, Iterator, Sequence

from epipool.tables.assays import is_assay
from epipool.tables.spellings import SPELLINGS
from epipool.tables.text import quote
from epipool_models.findings import Finding
from epipool_models.text import fold

_ILL = r"sym|onset|sx|ill|fever|sick|rash|beginn|d[eé]but|inicio|(?<![a-z])t?_?s"
_EXPOSED = r"exp|contact|infect|bite|travel|meal|visit|arriv|depart|(?<![a-z])t?_?[ie]"
_FIRST, _LAST = r"(start|first|from|min|arriv|l$)", r"(end|last|to$|max|depart|r$)"
_HINTS = {
    "people": {
        "infector_exposure_start": rf"({_EXPOSED})_?1.*{_FIRST}",
        "infector_exposure_end": rf"({_EXPOSED})_?1.*{_LAST}",
        "infectee_exposure_start": rf"({_EXPOSED})_?2.*{_FIRST}",
        "infectee_exposure_end": rf"({_EXPOSED})_?2.*{_LAST}",
        "infector_onset": rf"({_ILL})\w*1$",
        "infectee_onset": rf"({_ILL})\w*2$",
        "onset": _ILL.rpartition("|")[0],
        "exposure_start": rf"(?=.*({_EXPOSED.rpartition('|')[0]})).*{_FIRST}",
        "exposure_end": rf"(?=.*({_EXPOSED.rpartition('|')[0]})).*{_LAST}",
        "exposure": _EXPOSED.rpartition("|")[0],
        "delay": r"delay|incub|interval|days|lag",
    },
    "tests": {
        "id": r"id$|person|patient|subject|name",
        "days_since_onset": r"onset|sym|^days$",
        "date": r"date|day|time|when|taken|swab",
        "result": r"res|pos|ct|cq|detect|outcome",
    },
    "contacts": {"date": r"date|day|time|when", "a": r"1|from|index|case", "b": r"2|to|contact"},
}
_RESCALING = re.compile(
    r"(?<![a-z])(counts?|freq|frequency|weights?|cases|total|censor\w*|truncat\w*|[ps]window|"
    r"relative.obs.time|delay.(upr|upper|lwr|lower))(?![a-z])"
)
_WHAT_ELSE = {
    "people": "a list of cases has exposure and onset, or delay; pairs have infector_onset and "
    "infectee_onset; counts of tests have days_since_onset, tested and positive",
    "tests": "tests have id, date and result, or days_since_onset, tested and positive",
    "contacts": "contacts have date, a and b",
}


def _guesses(table: str, headers: list[str], found: Collection[str]) -> Iterator[tuple[str, str]]:
    for name, pattern in _HINTS[table].items():
        near = difflib.get_close_matches(name, list(map(fold, headers)), 1, 0.75)
        matches = [h for h in headers if re.search(pattern, fold(h))] if name not in found else []
        if name in SPELLINGS[table] and name not in found and "infect" not in name:
            matches = [header for header in headers if fold(header) in near] or matches
        if matches:
            headers.remove(matches[0])
            yield name, matches[0]


def likeliest_options(table: str, unread: Sequence[str], found: Collection[str] = ()) -> str:
    """The end of a message about `unread` headers, in a table that has the fields `found`."""
    prefix = "" if table == "people" else f"{table}."
    printable = [header for header in unread if header.isprintable() and 0 < len(header) < 60]
    options = [
        f"--column {prefix}{name}={shlex.quote(header)}"
        for name, header in _guesses(table, printable, found)
    ]
    likeliest = f"The likeliest options are {' '.join(options)}. " * bool(options)
    return f"{likeliest}Name a column with --column {prefix}NAME=HEADER: {_WHAT_ELSE[table]}."


def passed_over(table: str, unread: Sequence[str]) -> Iterator[Finding]:
    """Warnings of columns that were not read, and would change the answer if they meant this."""
    for header in unread:
        word = fold(header)
        if table == "tests" and is_assay(header):
            action = "If it is another assay, name each with --assay HEADER."
        elif table == "people" and re.search(r"infector|serial", word) and "id" not in word:
            action = "If this is a table of pairs, add --column infector_onset=HEADER."
        elif table != "contacts" and (_RESCALING.search(word) or word in ("n", "tested")):
            action = (
                f"If it counts the rows, add --column {'count' if table == 'people' else 'tested'}"
                "=HEADER, and if it bounds a delay, name it too (docs/study-files.md)."
            )
        else:
            continue
        yield Finding("column_unused", f"{quote(header)} was not read.", action, blocking=False)
