"""What kind of study a set of tables is."""

import numpy as np

from epipool.errors import InputError
from epipool.records import YES
from epipool.tables.assays import ASSAY
from epipool.tables.options import ReadOptions
from epipool.tables.sources import Source
from epipool.tables.spellings import DELAYS, TIME_COLUMNS, columns_of
from epipool.tables.table import Table, fields_in, read_table
from epipool.tables.text import is_blank
from epipool.tables.values import read_answers
from epipool_models.findings import Finding
from epipool_models.text import fold


def _lone_table(source: Source, options: ReadOptions) -> dict[str, Table]:
    """Cases, unless it is counts of tests, or has a row for each test with its person's onset."""
    as_tests, as_people = (fields_in(name, source, options) for name in ("tests", "people"))
    has_results = any(name in ("result", "positive") or name.startswith(ASSAY) for name in as_tests)
    has_delays = as_people & {*columns_of("exposure"), *columns_of("infector_onset"), *DELAYS}
    has_onsets = as_people & {*columns_of("onset")}
    if has_results and not (has_delays or has_onsets):
        return {"tests": read_table("tests", source, options)}
    people = read_table("people", source, options)
    if not (has_results and "id" in as_people and as_tests & {"date", "days_since_onset"}):
        return {"people": people}
    # A list of cases may note the test that confirmed each, which says nothing of sensitivity.
    if has_delays and len(people.columns["id"].cells) == len(people.rows):
        return {"people": people}
    tests = read_table("tests", source, options)
    alike = np.column_stack([each.codes for each in (people.columns | people.labels).values()])
    first = np.unique(alike[:, : len(people.columns)], axis=0, return_index=True)[1]
    people.choose(np.isin(np.arange(len(alike)), first))
    people.note("each row is a test, so it is read once for the people and again for the tests")
    return {"people": people, "tests": tests}


def read_tables(sources: dict[str, Source], options: ReadOptions) -> dict[str, Table]:
    if list(sources) == ["people"]:
        return _lone_table(sources.pop("people"), options)
    return {
        name: read_table(name, sources.pop(name), options)
        for name in ("people", "tests", "contacts")
        if name in sources
    }


def lists_households(roster: Table, options: ReadOptions) -> bool:
    """A list of cases may name their households too, but it has nobody who stayed well."""
    if "household" not in roster.columns:
        return False
    onsets = [roster.columns[name] for name in columns_of("onset") if name in roster.columns]
    no_onset = np.ones(len(roster.rows), np.bool_)
    for column in onsets:
        no_onset &= np.array([is_blank(fold(cell), options) for cell in column.cells])[column.codes]
    is_case = read_answers(roster, "infected", options) == YES
    return bool(
        "index_case" in roster.columns
        or options.index_case
        or (
            roster.columns.keys() & {"infected", "household_size", "followed_from"}
            and (no_onset & ~is_case).any()
        )
    )


def check_has_rows(table: Table) -> None:
    if not len(table.rows):
        raise InputError(f"{table.file}: there are no rows under the header")


def check_roster(roster: Table, is_case_list: bool, alone: bool) -> None:
    check_has_rows(roster)
    if is_case_list and not roster.columns.keys() & {*TIME_COLUMNS, *DELAYS}:
        raise InputError(
            f"{roster.file}: no column for onset or exposure. "
            f"{' '.join(roster.readings[1:3])} {roster.advice}"
        )
    if not (alone and is_case_list):
        if column := roster.columns.pop("infector_id", None):
            roster.note(f"{column.header!r} is not used: infectors are read from a list of cases")
        unused = {*DELAYS, *columns_of("infector_onset"), *columns_of("infector_exposure")}
        for name in sorted(unused & roster.columns.keys()):
            header = roster.columns.pop(name).header
            roster.findings.append(
                Finding(
                    "column_unused",
                    f"{header!r} was not used, as delays and infectors are read only from a "
                    "lone table.",
                    "To use it, fit that table by itself.",
                    blocking=False,
                )
            )
