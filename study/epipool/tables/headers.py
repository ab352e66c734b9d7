"""Which column holds what, given all of a table's headers and the user's mapping."""

import shlex
from collections.abc import Mapping, Sequence

from epipool.errors import InputError
from epipool.tables.assays import assay_columns, is_assay
from epipool.tables.cells import Cells, are_amounts, are_clocks, are_dates, are_units, bare_clocks
from epipool.tables.options import ReadOptions
from epipool.tables.recognition import (
    EXACT,
    is_time,
    names_people,
    recognise,
    squeezed,
    stem,
    tidy_header,
)
from epipool.tables.spellings import (
    BESIDE,
    CLOCK,
    CLOCK_WORDS,
    CLOCKED,
    COARSE,
    DATE_WORDS,
    DELAYS,
    SPELLINGS,
    WINDOWS,
    columns_of,
)
from epipool.tables.text import quote
from epipool.tables.units import words_of
from epipool_models.text import fold, tidy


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
        name = EXACT[table].get(squeezed(field), "")
        shared = sum(name in names for names in SPELLINGS.values()) > 1
        if not name and (dated := EXACT[table].get(squeezed(field).removesuffix("time"))):
            name, shared = (dated + CLOCK) * (dated in CLOCKED), dated == "date"
        if name and fold(prefix) in ("", table):
            mapping[name] = (tidy(header), bool(prefix) or not shared)
    return mapping


def header_score(table: str, cells: Sequence[str], options: ReadOptions) -> int:
    """How many fields a row would name if it were the header."""
    headers = [tidy_header(cell) for cell in cells if len(cell) < 200]
    mapped = {fold(header) for header, _ in mapping_for(table, options.columns).values() if header}
    found = {match[0] for header in headers if (match := recognise(table, header))}
    if table == "tests":
        found |= {header for header in headers if is_assay(header)}
    return len(found) + len(mapped.intersection(map(fold, headers)))


def match_columns(
    table: str, place: str, headers: Sequence[str], samples: Sequence[Cells], options: ReadOptions
) -> dict[str, int]:
    """Field -> position, for the header row at `place`. `samples` are each column's first cells."""
    listed = ", ".join(quote(header) for header in headers[:40] if header)
    candidates: dict[str, list[int]] = {}
    mapped: set[str] = set()
    columns = options.columns
    for name, (header, needed) in mapping_for(table, columns).items():
        positions = [i for i, text in enumerate(headers) if header and fold(text) == fold(header)]
        if header and needed and not positions:
            raise InputError(f"{place}: no column {quote(header)} for {name}, only {listed}")
        if (
            positions
            and is_time(name)
            and names_people(header)
            and not are_dates(samples[positions[0]])
        ):
            join = " If it names each case's infector, use --column infector_id=HEADER."
            raise InputError(
                f"{place}: {quote(header)} is a column of ids, so it cannot be {name}."
                + join * (table == "people")
            )
        if positions:
            candidates[name] = positions
        if positions or not header:
            mapped.add(name)

    taken = {position for positions in candidates.values() for position in positions}
    matches = {
        at: match
        for at, header in enumerate(headers)
        if at not in taken and (match := recognise(table, header, are_dates(samples[at])))
    }
    clocks = {
        at
        for at, header in enumerate(headers)
        if at not in taken and _is_clock(header, samples[at])
    }
    for name in [name for name in SPELLINGS[table] if name not in mapped]:
        ranks = {at: (at in clocks, rank) for at, (own, rank) in matches.items() if own == name}
        if ranks:
            candidates[name] = [at for at in ranks if ranks[at] == min(ranks.values())]
    if table == "people":
        others = {*range(len(headers))} - taken - matches.keys()
        unused = {at: (headers[at], samples[at]) for at in sorted(others)}
        _add_vague_names(candidates, mapped, unused, max(map(len, samples)))
        if "unit" not in mapped and not all(
            are_units(samples[at]) for at in candidates.get("unit", ())
        ):
            del candidates["unit"]
        _drop_outranked(candidates, mapped, options)
    if table == "tests":
        _choose_results(candidates, mapped)
        if options.assays or not candidates.keys() & {"result", "positive"}:
            candidates.pop("result", None)
            candidates |= {n: [at] for n, at in assay_columns(place, headers, options).items()}

    free = clocks - {at for positions in candidates.values() for at in positions}
    for name in [name for name in CLOCKED if name in candidates and name + CLOCK not in mapped]:
        date = candidates[name][0]
        named = [at for at in free if matches.get(at, [""])[0] == name]
        if positions := named or [at for at in free if _goes_with(headers, at, date)]:
            candidates[name + CLOCK] = positions

    for name, positions in candidates.items():
        if len(positions) > 1:
            rivals = " and ".join(f"{quote(headers[i])} (column {i + 1})" for i in positions[:5])
            raise InputError(
                f"{place}: {rivals} could each be {name}; "
                f"rename one, or choose with --column {table}.{name}=HEADER"
            )
    order = [*SPELLINGS[table], *candidates]
    return {name: candidates[name][0] for name in order if name in candidates}


def _is_clock(header: str, cells: Cells) -> bool:
    """Whether the column could be the times of day that go with another column's dates."""
    words = {*words_of(header)}
    return are_clocks(cells) or bool(
        words & CLOCK_WORDS
        and not words & {"date", "day"}
        and not are_dates(cells)
        and (not cells or "hour" in words or bare_clocks(cells))
    )


def _goes_with(headers: Sequence[str], clock: int, date: int) -> bool:
    """As "Time of meal" goes with "Meal date", and "Time" with the column before it."""
    own, other = ({*stem(headers[at])} - CLOCK_WORDS - DATE_WORDS for at in (clock, date))
    return own == other or (not own and clock == date + 1)


def _add_vague_names(
    candidates: dict[str, list[int]],
    mapped: set[str],
    unused: Mapping[int, tuple[str, Cells]],
    rows: int,
) -> None:
    """`unused` are the other columns' headers and first cells, of which there could be `rows`."""

    def suits(name: str, cells: Cells) -> bool:
        if name in ("infected", "index_case"):
            return {*cells} <= {"0", "1", "yes", "no", "true", "false"}
        # The end of an illness is blank for the well, and a list of cases has no `infected`.
        of_follow_up = "infected" in candidates and (are_amounts(cells) or are_dates(cells))
        fits = {"household_size": are_amounts(cells), "followed_to": of_follow_up}
        return len(cells) == rows and fits.get(name, len({*cells}) == rows)

    for beside in BESIDE.keys() & candidates.keys():
        for name, spellings in BESIDE[beside].items():
            for at, (header, cells) in unused.items():
                if (
                    name not in mapped
                    and " ".join(stem(header)) in spellings
                    and suits(name, cells)
                ):
                    candidates.setdefault(name, [at])


def check_required(
    table: str, place: str, headers: Sequence[str], found: Mapping[str, int], advice: str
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
            raise InputError(
                f"{place}: no column for {name} among "
                f"{', '.join(quote(header) for header in headers[:40] if header)}; name it with "
                f"--column {table}.{name}=HEADER. {advice}"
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


def _drop_outranked(
    candidates: dict[str, list[int]], mapped: set[str], options: ReadOptions
) -> None:
    def present(*names: str) -> set[str]:
        return candidates.keys() & {*names}

    if sum(name in candidates for name in COARSE) < 3:
        for pair in (COARSE[:2], COARSE[2:]):
            if not all(name in candidates for name in pair):
                # Alone, ER may be an emergency room and SL a serial number.
                for name in set(pair) - mapped:
                    candidates.pop(name, None)
    # Beside both onsets of a pair, EL to SR are those onsets again, as EpiEstim takes them.
    source = present(*columns_of("infector_onset"))
    if source and present("EL") and not mapped & present(*COARSE):
        if options.serial_intervals and not mapped & source:
            outranked = source
        else:
            outranked = present(*COARSE) if present(*WINDOWS["onset"][-1]) else set()
        for name in outranked:
            del candidates[name]
    for sets in WINDOWS.values():
        given = [names for names in sets if present(*names)]
        given.sort(key=lambda names: not mapped & present(*names))
        for names in given[1:]:
            for name in names:
                candidates.pop(name, None)
    # Beside both dates, a delay may as well be that of reporting.
    exposure, onset, infector = (
        present(*columns_of(name)) for name in ("exposure", "onset", "infector_onset")
    )
    if infector or not onset or options.serial_intervals or present(*DELAYS):
        candidates.pop("infector_id", None)
    if onset and (exposure or infector):
        for name in exposure | infector if mapped & {*DELAYS} & candidates.keys() else DELAYS:
            candidates.pop(name, None)
    if "serial_interval" in candidates and len(candidates.keys() & {*DELAYS}) > 1:
        for name in (
            {"serial_interval"} if "serial_interval" not in mapped else {"delay", *DELAYS[2:]}
        ):
            candidates.pop(name, None)
