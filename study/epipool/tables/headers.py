"""Which column holds what: the fixed names, their everyday spellings and the user's mapping."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

from epipool.errors import InputError
from epipool.tables.text import as_western, has_undecoded_bytes, quote
from epipool_models.text import fold, tidy

COARSE = ("EL", "ER", "SL", "SR")
EPIDIST = ("pdate_lwr", "pdate_upr", "sdate_lwr", "sdate_upr", "obs_date")

# For each window, the sets of columns that can give it. The first set present wins.
WINDOWS = {
    "exposure": (
        ("EL", "ER"),
        ("pdate_lwr", "pdate_upr"),
        ("exposure_start", "exposure_end", "exposure"),
    ),
    "onset": (("SL", "SR"), ("sdate_lwr", "sdate_upr"), ("onset_start", "onset_end", "onset")),
    "followed_from": (("followed_from",),),
    "followed_to": (("obs_date",), ("followed_to",)),
}


def _words(text: str) -> list[str]:
    return text.split("|")


def _joined(*parts: Iterable[str]) -> list[str]:
    return [" ".join(words) for words in product(*parts)]


def _bound(subjects: list[str], either_side: str, only_after: str) -> list[str]:
    # "to" and "from" count only after the subject: "time to onset" is not the end of a window.
    after = _words(f"{either_side}|{only_after}")
    return _joined(subjects, after) + _joined(_words(either_side), subjects)


_START = "start|begin|beginning|first|earliest|lower|lower bound|lwr|min|left", "from|since|l"
_END = "end|stop|last|latest|upper|upper bound|upr|max|right", "to|until|till|r"
_ONSET = _words("onset|symptom onset|symptoms onset|onset symptoms|illness onset|onset illness")
_ONSET += _words("sx onset|disease onset|onset window")
_EXPOSURE = _words("exposure|exposed|expo|exp|exposure window|exposure period|possible exposure")
_FOLLOWED = _words("followed|follow up|followed up|observation|observed|monitoring|fu")
_PERSON = _words("person|case|patient|participant|subject|individual|user")
_ID = _words("id|uid|pid|identifier") + _joined(_PERSON, _words("id|number|no|code"))
_ID += _words("person|patient|participant|subject|individual")


def _party(letter: str, digit: str, others: str) -> list[str]:
    named = _joined([*_PERSON, "id"], [letter, digit])
    return [letter, f"{letter} id", *named, *_joined(named, ["id"]), *_words(others)]


_SPELLINGS: dict[str, dict[str, list[str]]] = {
    "people": {
        "id": _ID,
        "onset": [*_ONSET, *_words("symptom start|symptoms start|start symptoms|first symptoms")],
        "onset_start": _bound(_ONSET, *_START),
        "onset_end": _bound(_ONSET, *_END),
        "exposure": [],
        "exposure_start": _bound(_EXPOSURE, *_START),
        "exposure_end": _bound(_EXPOSURE, *_END),
        "followed_from": _bound(_FOLLOWED, *_START),
        "followed_to": [*_bound(_FOLLOWED, *_END), "cut off"],
        "infected": _words("is infected|was infected|ever infected"),
        "index_case": _words("is index|is index case|primary case|index patient"),
        "household": [
            *_joined(_words("household|hh|family|home"), _words("id|no|number|code|name")),
            "hh",
        ],
        "household_size": _words("hh size|family size|size household|number in household"),
        **{name: [] for name in COARSE + EPIDIST},
    },
    "tests": {
        "id": _ID,
        "date": [],
        "kind": _words("type|test|test type|test kind|type test|kind test|test name|assay|method"),
        "result": _words("results|test result|outcome|test outcome|positive|is positive"),
    },
    "contacts": {
        "date": [],
        "a": _party("a", "1", "from|from id|source|source id|ego|i"),
        "b": _party("b", "2", "to|to id|target|target id|alter|j"),
        "weight": _words("contact weight|weights"),
        "known": _words("is known|known contact|known pair"),
    },
}
_DATE_WORDS = {"date", "day", "time", "datetime", "timestamp", "dt"}
# Spellings that count only beside a word for a date: "symptoms" alone is a yes-or-no column.
_DATED_SPELLINGS = {
    "people": {"onset": _words("symptom|symptoms|illness"), "exposure": _words("exposure|exposed")},
    "tests": {"date": _words("|test|tested|sample|sampling|swab|specimen|collection|collected")},
    "contacts": {"date": _words("|contact|encounter|meeting")},
}
_REQUIRED = {"people": (), "tests": ("id", "date", "result"), "contacts": ("date", "a", "b")}
_UNIT = re.compile(r"[(\[]\s*(days?|utc|[dmy]+([-/. ][dmy]+){2}|y(es)?/no?|[01]/[01])\s*[)\]]")


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", fold(text))


def _lookup(spellings: Mapping[str, list[str]]) -> dict[str, str]:
    return {_squeezed(text): name for name, texts in spellings.items() for text in texts}


_EXACT = {table: {_squeezed(name): name for name in names} for table, names in _SPELLINGS.items()}
_EVERYDAY = {table: _lookup(names) for table, names in _SPELLINGS.items()}
_DATED = {table: _lookup(names) for table, names in _DATED_SPELLINGS.items()}


def tidy_header(cell: str) -> str:
    return tidy((as_western(cell) or cell) if has_undecoded_bytes(cell) else cell)


def _recognise(table: str, header: str) -> tuple[str, bool] | None:
    """The field that a header names, and whether it is that field's own name."""
    if name := _EXACT[table].get(_squeezed(header)):
        return name, True
    spaced = _UNIT.sub(" ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))
    words = [word for word in re.split(r"[\W_]+", spaced) if word not in ("of", "the", "")]
    key = "".join(word for word in words if word not in _DATE_WORDS)
    if _DATE_WORDS.intersection(words) and key in _DATED[table]:
        return _DATED[table][key], False
    name = _EXACT[table].get(key) or _EVERYDAY[table].get(key)
    if name and _DATE_WORDS.intersection(words) and not _is_time(name):
        return None  # "date infected" is not the yes-or-no column
    return (name, False) if name else None


def _is_time(name: str) -> bool:
    return name == "date" or any(name in names for sets in WINDOWS.values() for names in sets)


def check_mapping(columns: Mapping[str, str]) -> None:
    """Refuse a mapping for a name that no table has."""
    for key in columns:
        if not any(mapping_for(table, {key: ""}) for table in _SPELLINGS):
            known = "; ".join(f"{table}: {', '.join(names)}" for table, names in _SPELLINGS.items())
            raise InputError(f"--column: no table has a {quote(key)}. The names are {known}")


def mapping_for(table: str, columns: Mapping[str, str]) -> dict[str, tuple[str, bool]]:
    """Field -> (header, whether this table must have it), from the user's mapping."""
    mapping = {}
    for key, header in sorted(columns.items(), key=lambda item: "." in item[0]):
        prefix, _, field = key.rpartition(".")
        name = _EXACT[table].get(_squeezed(field))
        if name and fold(prefix) in ("", table):
            shared = sum(name in names for names in _SPELLINGS.values()) > 1
            mapping[name] = (tidy(header), bool(prefix) or not shared)
    return mapping


def header_score(table: str, cells: Sequence[str], columns: Mapping[str, str]) -> int:
    """How many fields a row would name if it were the header."""
    headers = [tidy_header(cell) for cell in cells if len(cell) < 200]
    mapped = {fold(header) for header, _ in mapping_for(table, columns).values() if header}
    found = {match[0] for header in headers if (match := _recognise(table, header))}
    return len(found) + len(mapped.intersection(map(fold, headers)))


def match_columns(
    table: str, place: str, headers: Sequence[str], columns: Mapping[str, str]
) -> dict[str, int]:
    """Field -> position, for the header row at `place`."""
    listed = ", ".join(quote(header) for header in headers[:40] if header)
    candidates: dict[str, list[int]] = {}
    mapped: set[str] = set()
    for name, (header, needed) in mapping_for(table, columns).items():
        positions = [i for i, text in enumerate(headers) if header and fold(text) == fold(header)]
        if header and needed and not positions:
            raise InputError(f"{place}: no column {quote(header)} for {name}, only {listed}")
        if positions:
            candidates[name] = positions
        if positions or not header:
            mapped.add(name)

    taken = {position for positions in candidates.values() for position in positions}
    matches = [None if i in taken else _recognise(table, text) for i, text in enumerate(headers)]
    for name in _SPELLINGS[table]:
        for exact in (True, False):
            positions = [i for i, match in enumerate(matches) if match == (name, exact)]
            if positions and name not in mapped:
                candidates.setdefault(name, positions)
    if table == "people":
        _drop_outranked(candidates, mapped)

    for name, positions in candidates.items():
        if len(positions) > 1:
            rivals = " and ".join(f"{quote(headers[i])} (column {i + 1})" for i in positions[:5])
            raise InputError(
                f"{place}: {rivals} could each be {name}; "
                f"rename one, or choose with --column {table}.{name}=HEADER"
            )
    for name in _REQUIRED[table]:
        if name not in candidates:
            raise InputError(
                f"{place}: no column for {name} among {listed}; "
                f"name it with --column {table}.{name}=HEADER"
            )
    return {name: candidates[name][0] for name in _SPELLINGS[table] if name in candidates}


def _drop_outranked(candidates: dict[str, list[int]], mapped: set[str]) -> None:
    if sum(name in candidates for name in COARSE) < 3:
        for pair in (COARSE[:2], COARSE[2:]):
            if not all(name in candidates for name in pair):
                # Alone, ER may be an emergency room and SL a serial number.
                for name in set(pair) - mapped:
                    candidates.pop(name, None)
    for sets in WINDOWS.values():
        present = [names for names in sets if any(name in candidates for name in names)]
        present.sort(key=lambda names: not mapped.intersection(names, candidates))
        for names in present[1:]:
            for name in names:
                candidates.pop(name, None)
