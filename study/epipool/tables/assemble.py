"""Put a study's tables together."""

from collections import Counter
from itertools import compress
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import YES, Contacts, SkippedRow, Study, Tests
from epipool.tables.events import read_contacts, read_tests
from epipool.tables.headers import WINDOWS, check_mapping, mapping_for
from epipool.tables.options import ReadOptions
from epipool.tables.people import TIME_COLUMNS, Register, read_ids, read_people
from epipool.tables.sources import find_sources, open_source
from epipool.tables.table import Table, list_rows, read_table
from epipool.tables.text import quote
from epipool.tables.times import read_times
from epipool.tables.values import is_blank, read_answers
from epipool_models.text import fold, tidy

_PERSON_LEFT_OUT = "the person's own row was left out"


def assemble_study(path: str | PathLike[str], options: ReadOptions) -> Study:
    check_mapping(options.columns)
    readings: list[str] = []
    sources = find_sources(Path(path), options, readings)
    tables: dict[str, Table] = {
        name: read_table(name, sources.pop(name), options)
        for name in ("people", "tests", "contacts")
        if name in sources
    }
    _check_mapping_was_used(tables, options)
    roster = tables["people"]
    of_households = "contacts" not in tables and _lists_households(roster, options)
    _check_roster(roster, is_case_list="contacts" not in tables)
    ids = read_ids(roster, referred_to=len(tables) > 1)
    register = Register(roster.file, ids, options)
    by_table, origin = read_times(
        [(table, TIME_COLUMNS if table is roster else ["date"]) for table in tables.values()],
        options,
    )
    times = dict(zip(tables, by_table, strict=True))

    tests = Tests(np.empty(0, np.int64), np.empty(0), (), np.empty(0, np.bool_))
    tested = np.zeros(len(ids), np.bool_)
    if table := tables.get("tests"):
        tests = read_tests(table, times["tests"]["date"], register, options)
        tested[tests.person[table.kept]] = True
    contacts = Contacts.none() if of_households else None
    if table := tables.get("contacts"):
        contacts = read_contacts(table, times["contacts"]["date"], register, options)
    people = read_people(roster, ids, times["people"], options, tested=None if contacts else tested)
    for table in tables.values():
        if len(table.rows) and not table.kept.any():
            raise _nothing_left(table)

    new_row = np.cumsum(roster.kept, dtype=np.int64) - 1
    if table := tables.get("tests"):
        table.skip(~roster.kept[tests.person], _PERSON_LEFT_OUT)
        kept = table.kept
        kinds = tuple(compress(tests.kind, kept.tolist()))
        tests = Tests(new_row[tests.person[kept]], tests.time[kept], kinds, tests.positive[kept])
    if contacts and (table := tables.get("contacts")):
        table.skip(~(roster.kept[contacts.a] & roster.kept[contacts.b]), _PERSON_LEFT_OUT)
        contacts = _kept_contacts(contacts, table.kept, new_row)

    readings = [reading for table in tables.values() for reading in table.readings] + readings
    if contacts is None:
        readings.append("There is no contacts table, so everyone listed is an infected case.")
        if roster.columns.keys() & {"household", "household_size"}:
            readings.append("Nobody is listed as staying well, so households are not used.")
    elif of_households:
        readings.append("There is no contacts table, so housemates meet daily, with a weight of 1.")
    skipped = (
        row for table in tables.values() for row in sorted(table.skipped, key=lambda s: s.row)
    )
    return Study(people, tests, contacts, origin, tuple(readings), tuple(skipped))


def read_contact_table(
    file: Path, options: ReadOptions
) -> tuple[tuple[str, ...], Contacts, list[SkippedRow]]:
    """A contacts table with no people table: the ids in it, its contacts, and the rows left out."""
    check_mapping(options.columns)
    table = read_table("contacts", open_source(file, options), options)
    named = table.columns["a"].cells + table.columns["b"].cells
    ids = [name for name in dict.fromkeys(named) if name]
    (times,), _ = read_times([(table, ["date"])], options)
    contacts = read_contacts(table, times["date"], Register(table.file, ids, options), options)
    return tuple(ids), _kept_contacts(contacts, table.kept, np.arange(len(ids))), table.skipped


def _kept_contacts(
    contacts: Contacts, kept: NDArray[np.bool_], new_row: NDArray[np.int64]
) -> Contacts:
    a, b = new_row[contacts.a[kept]], new_row[contacts.b[kept]]
    return Contacts(contacts.time[kept], a, b, contacts.weight[kept], contacts.known[kept])


def _check_mapping_was_used(tables: dict[str, Table], options: ReadOptions) -> None:
    for key, header in options.columns.items():
        used = (
            table.columns[field].header
            for name, table in tables.items()
            for field in mapping_for(name, {key: header}).keys() & table.columns
        )
        if header and fold(tidy(header)) not in map(fold, used):
            files = ", ".join(table.file for table in tables.values())
            raise InputError(f"{files}: no column {quote(header)} was read as {key}")


def _lists_households(roster: Table, options: ReadOptions) -> bool:
    """A list of cases may name their households too, but it has nobody who stayed well."""
    if "household" not in roster.columns:
        return False
    onsets = [
        roster.columns[name]
        for names in WINDOWS["onset"]
        for name in names
        if name in roster.columns
    ]
    no_onset = np.ones(len(roster.rows), np.bool_)
    for column in onsets:
        no_onset &= np.array([is_blank(fold(cell), options) for cell in column.cells])[column.codes]
    is_case = read_answers(roster, "infected", options) == YES
    return bool(
        "index_case" in roster.columns
        or (
            roster.columns.keys() & {"infected", "household_size", "followed_from"}
            and (no_onset & ~is_case).any()
        )
    )


def _check_roster(roster: Table, is_case_list: bool) -> None:
    if not len(roster.rows):
        raise InputError(f"{roster.file}: there are no rows under the header")
    if is_case_list and not roster.columns.keys() & TIME_COLUMNS:
        raise InputError(
            f"{roster.file}: no column for onset or exposure; name them with "
            "--column onset=HEADER, --column exposure_start=HEADER and so on. "
            + " ".join(roster.readings[1:])
        )


def _nothing_left(table: Table) -> InputError:
    causes = "; ".join(
        f"{list_rows([row.row for row in table.skipped if row.reason == reason], 3)}: {reason}"
        for reason in Counter(row.reason for row in table.skipped)
    )
    return InputError(
        f"{table.file}: no row can be used ({causes}). If a header was not recognised, name it "
        f"with --column NAME=HEADER. {' '.join(table.readings[1:3])}"
    )
