"""Which column holds what: the fixed names, their everyday spellings and the user's mapping."""

import re
import shlex
from collections.abc import Mapping, Sequence

from epipool.errors import InputError
from epipool.tables.assays import assay_columns, is_assay
from epipool.tables.options import ReadOptions
from epipool.tables.spellings import (
    ALIASES,
    COARSE,
    DATE_WORDS,
    DATED_SPELLINGS,
    DELAYS,
    SPELLINGS,
    TIME_COLUMNS,
    WINDOWS,
    columns_of,
)
from epipool.tables.suggestions import likeliest_options
from epipool.tables.text import as_western, has_undecoded_bytes, quote
from epipool_models.text import fold, tidy

_UNIT = re.compile(r"[(\[]\s*(days?|utc|[dmy]+([-/. ][dmy]+){2}|y(es)?/no?|[01]/[01])\s*[)\]]")


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", fold(text))


def _lookup(spellings: Mapping[str, list[str]]) -> dict[str, str]:
    return {_squeezed(text): name for name, texts in spellings.items() for text in texts}


_EXACT = {table: {_squeezed(name): name for name in names} for table, names in SPELLINGS.items()}
_EXACT["people"] |= {_squeezed(alias): name for alias, name in ALIASES.items()}
_EVERYDAY = {table: _lookup(names) for table, names in SPELLINGS.items()}
_DATED = {table: _lookup(names) for table, names in DATED_SPELLINGS.items()}


def tidy_header(cell: str) -> str:
    return tidy((as_western(cell) or cell) if has_undecoded_bytes(cell) else cell)


def _recognise(table: str, header: str) -> tuple[str, bool] | None:
    """The field that a header names, and whether it is that field's own name."""
    if name := _EXACT[table].get(_squeezed(header)):
        return name, True
    spaced = _UNIT.sub(" ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))
    words = [word for word in re.split(r"[\W_]+", spaced) if word not in ("of", "the", "")]
    key = "".join(word for word in words if word not in DATE_WORDS)
    if DATE_WORDS.intersection(words) and key in _DATED[table]:
        return _DATED[table][key], False
    name = _EXACT[table].get(key) or _EVERYDAY[table].get(key)
    if name and DATE_WORDS.intersection(words) and not _is_time(name):
        return None  # "date infected" is not the yes-or-no column
    return (name, False) if name else None


def _is_time(name: str) -> bool:
    return name in ("date", "days_since_onset", *TIME_COLUMNS, *DELAYS)


def check_mapping(columns: Mapping[str, str]) -> None:
    """Refuse a mapping for a name that no table has."""
    for key in columns:
        if not any(mapping_for(table, {key: ""}) for table in SPELLINGS):
            known = "; ".join(f"{table}: {', '.join(names)}" for table, names in SPELLINGS.items())
            raise InputError(f"--column: no table has a {quote(key)}. The names are {known}")


def mapping_for(table: str, columns: Mapping[str, str]) -> dict[str, tuple[str, bool]]:
    """Field -> (header, whether this table must have it), from the user's mapping."""
    mapping = {}
    for key, header in sorted(columns.items(), key=lambda item: "." in item[0]):
        prefix, _, field = key.rpartition(".")
        name = _EXACT[table].get(_squeezed(field))
        if name and fold(prefix) in ("", table):
            shared = sum(name in names for names in SPELLINGS.values()) > 1
            mapping[name] = (tidy(header), bool(prefix) or not shared)
    return mapping


def header_score(table: str, cells: Sequence[str], options: ReadOptions) -> int:
    """How many fields a row would name if it were the header."""
    headers = [tidy_header(cell) for cell in cells if len(cell) < 200]
    mapped = {fold(header) for header, _ in mapping_for(table, options.columns).values() if header}
    found = {match[0] for header in headers if (match := _recognise(table, header))}
    if table == "tests":
        found |= {header for header in headers if is_assay(header)}
    return len(found) + len(mapped.intersection(map(fold, headers)))


def match_columns(
    table: str, place: str, headers: Sequence[str], options: ReadOptions
) -> dict[str, int]:
    """Field -> position, for the header row at `place`."""
    listed = ", ".join(quote(header) for header in headers[:40] if header)
    candidates: dict[str, list[int]] = {}
    mapped: set[str] = set()
    columns = options.columns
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
    for name in SPELLINGS[table]:
        for exact in (True, False):
            positions = [i for i, match in enumerate(matches) if match == (name, exact)]
            if positions and name not in mapped:
                candidates.setdefault(name, positions)
    if table == "people":
        _drop_outranked(candidates, mapped)
    if table == "tests":
        _choose_results(candidates, mapped)
        if options.assays or not candidates.keys() & {"result", "positive"}:
            candidates.pop("result", None)
            candidates |= {n: [at] for n, at in assay_columns(place, headers, options).items()}

    for name, positions in candidates.items():
        if len(positions) > 1:
            rivals = " and ".join(f"{quote(headers[i])} (column {i + 1})" for i in positions[:5])
            raise InputError(
                f"{place}: {rivals} could each be {name}; "
                f"rename one, or choose with --column {table}.{name}=HEADER"
            )
    order = [*SPELLINGS[table], *candidates]
    return {name: candidates[name][0] for name in order if name in candidates}


def check_required(
    table: str, place: str, headers: Sequence[str], found: Mapping[str, int]
) -> None:
    required = {"people": [], "tests": ["id", "date"], "contacts": ["date", "a", "b"]}[table]
    if table == "tests":
        required = [] if "days_since_onset" in found else required
        required += ["result"] * (not any(n.startswith(("result", "positive")) for n in found))
        if "positive" in found and "id" not in found and "date" in found:
            raise InputError(
                f"{place}: counts of tests need the days since onset. If that is what "
                f"{quote(headers[found['date']])} holds, add --column days_since_onset="
                + shlex.quote(headers[found["date"]])
            )
    for name in required:
        if name not in found:
            unread = [header for i, header in enumerate(headers) if i not in found.values()]
            raise InputError(
                f"{place}: no column for {name} among "
                f"{', '.join(quote(header) for header in headers[:40] if header)}; name it with "
                f"--column {table}.{name}=HEADER. {likeliest_options(table, unread, found)}"
            )


def _choose_results(candidates: dict[str, list[int]], mapped: set[str]) -> None:
    """`positive` is a count only beside the number tested or negative, and else it is a result."""
    if "days_since_onset" in candidates and "id" not in candidates:
        candidates.pop("date", None)
    if "date" in candidates:
        candidates.pop("date" if "days_since_onset" in mapped else "days_since_onset", None)
    counted = "positive" in candidates and candidates.keys() & {"tested", "negative"}
    if counted and "result" not in mapped & candidates.keys():
        candidates.pop("result", None)
        if "tested" in candidates:
            candidates.pop("negative", None)
        return
    if (positions := candidates.pop("positive", None)) and "result" not in candidates:
        candidates["result"] = positions
    candidates.pop("negative", None)
    if "id" in candidates and "tested" not in mapped:
        candidates.pop("tested", None)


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
    # Beside both dates, a delay may as well be that of reporting.
    exposure, onset, infector = (
        candidates.keys() & {*columns_of(name)} for name in ("exposure", "onset", "infector_onset")
    )
    if onset and (exposure or infector):
        for name in exposure | infector if mapped & {*DELAYS} & candidates.keys() else DELAYS:
            candidates.pop(name, None)
    if "serial_interval" in candidates and len(candidates.keys() & {*DELAYS}) > 1:
        for name in (
            {"serial_interval"} if "serial_interval" not in mapped else {"delay", *DELAYS[2:]}
        ):
            candidates.pop(name, None)
