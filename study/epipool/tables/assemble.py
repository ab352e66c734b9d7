"""Put a study's tables together."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import Contacts, People, SkippedRow, Study, Tests, rows_of
from epipool.tables import selection
from epipool.tables.column import list_rows
from epipool.tables.events import read_contacts, read_tests
from epipool.tables.headers import check_mapping, mapping_for
from epipool.tables.ids import Register, read_ids
from epipool.tables.infectors import check_infectors
from epipool.tables.options import ReadOptions
from epipool.tables.people import read_people
from epipool.tables.shapes import check_has_rows, check_roster, lists_households, read_tables
from epipool.tables.sources import Source, open_source
from epipool.tables.spellings import TIME_COLUMNS
from epipool.tables.swabs import read_unlinked
from epipool.tables.table import Table, read_table
from epipool.tables.text import quote
from epipool.tables.times import read_times
from epipool.tables.units import DAYS_IN
from epipool_models.text import fold, tidy

_PERSON_LEFT_OUT = "the person's own row was left out"

Rows = NDArray[np.int64]


def _linked(tables: dict[str, Table], options: ReadOptions) -> tuple[Study, Rows]:
    """The people, with the tests and contacts that refer to them; and each test's row."""
    roster = tables["people"]
    of_households = "contacts" not in tables and lists_households(roster, options)
    check_roster(
        roster, is_case_list="contacts" not in tables and not of_households, alone=len(tables) == 1
    )
    ids = read_ids(roster, referred_to=len(tables) > 1)
    register = Register(roster.file, ids, options)
    alone = len(tables) == 1 and not of_households
    by_table, origin = read_times(
        [(table, TIME_COLUMNS if table is roster else ["date"]) for table in tables.values()],
        options,
        independent_rows=alone and "infector_id" not in roster.columns,
    )
    times = dict(zip(tables, by_table, strict=True))

    tests, test_rows = Tests.none(), np.empty(0, np.int64)
    if table := tables.get("tests"):
        tests, test_rows = read_tests(table, times["tests"], times["people"], register, options)
    contacts = Contacts.none() if of_households else None
    if table := tables.get("contacts"):
        contacts = read_contacts(table, times["contacts"]["date"], register, options)
    tested = None if contacts else np.isin(np.arange(len(ids)), tests.person)
    if options.covariates and contacts:
        raise InputError(
            f"{roster.file}: --covariate is for a list of cases or pairs; try --by for a study "
            "with contacts or households"
        )
    if options.index_case and not contacts:
        raise InputError(f"{roster.file}: --index-case needs a household column, or contacts")
    outside = bool(contacts and not contacts.known.all())
    people = read_people(
        roster, ids, times["people"], options, tested=tested, alone=alone, meet_outside=outside
    )
    _check_something_is_left(tables)

    if table := tables.get("tests"):
        stays = roster.kept[tests.person]
        table.skip(np.isin(np.arange(len(table.rows)), test_rows[~stays]), _PERSON_LEFT_OUT)
        test_rows = test_rows[stays]
    if contacts and (table := tables.get("contacts")):
        table.skip(~(roster.kept[contacts.a] & roster.kept[contacts.b]), _PERSON_LEFT_OUT)
        contacts = rows_of(contacts, table.kept)
    return Study(people, tests, contacts, origin).only(roster.kept), test_rows


def _joined(study: Study, people: People, tests: Tests) -> Study:
    """With more cases, and the only tests."""
    own = study.people
    columns = {
        name: np.concatenate([getattr(own, name), getattr(people, name)])
        for name in ("exposure", "onset", "followed", "infected", "index_case")
    }
    if own.infector_onset is not None:
        blank = ((0, len(people.ids)), (0, 0))
        for name in ("infector_exposure", "infector_onset"):
            columns[name] = np.pad(getattr(own, name), blank, constant_values=np.nan)
    everyone = People(own.ids + people.ids, count=np.append(own.counts, people.counts), **columns)
    return replace(study, people=everyone, tests=replace(tests, person=tests.person + len(own.ids)))


def _records(tables: dict[str, Table], options: ReadOptions) -> tuple[Study, Rows]:
    swabs, others = tables.get("tests"), {k: t for k, t in tables.items() if k != "tests"}
    if swabs is None or (others and "id" in swabs.columns):
        return _linked(tables, options)
    if options.covariates or options.index_case:
        raise InputError(f"{swabs.file}: --covariate and --index-case are for a table of people")
    if not others:
        check_has_rows(swabs)
    people, tests, rows = read_unlinked(swabs, options)
    _check_something_is_left({"tests": swabs})
    if not others:
        return Study(people, tests, None), rows
    study = _linked(others, options)[0]
    if study.contacts is not None:
        raise InputError(f"{swabs.file}: in a study with contacts, every test needs an id")
    return _joined(study, people, tests), rows


def _remarks(study: Study, tables: dict[str, Table]) -> list[str]:
    if study.people.infector_onset is not None:
        return ["Each row is a transmission pair, and the infectee's columns are the case's own."]
    if study.contacts is None:
        named = "people" in tables and tables["people"].columns.keys() & {
            "household",
            "household_size",
        }
        return [
            "There is no contacts table, so everyone listed is an infected case.",
            *["Nobody is listed as staying well, so households are not used."] * bool(named),
        ]
    housemates = "There is no contacts table, so housemates meet daily, with a weight of 1."
    return [housemates] * ("contacts" not in tables)


def assemble_study(sources: dict[str, Source], readings: list[str], options: ReadOptions) -> Study:
    check_mapping(options.columns)
    tables = read_tables(sources, options)
    _check_options_were_used(tables, options)
    every, roster = tables.values(), tables.get("people")
    if roster and len(tables) == 1:
        check_has_rows(roster)
        check_infectors(roster, options)
    elif roster:
        roster.columns.pop("infector_id", None)
    selection.apply_filters(tables, options)
    study, test_rows = _records(tables, options)
    units = {unit for table in every for unit in table.units}
    if options.unit and options.unit not in units:
        found = f"its numbers are in {' and '.join(sorted(units))}, as its headers or cells say"
        raise InputError(
            f"{next(iter(every)).file}: --unit is {options.unit}, but "
            f"{found if units else 'none of its times is a number'}"
        )
    readings = [*(line for table in every for line in table.readings), *readings]
    study = replace(
        study,
        readings=(*readings, *_remarks(study, tables)),
        skipped=tuple(row for t in every for row in sorted(t.skipped, key=lambda s: s.row)),
        findings=tuple(
            replace(each, message=f"In {table.file}, {each.message}")
            for table in every
            for each in table.findings
        ),
        headers={name: each.header for name, each in roster.columns.items()} if roster else {},
        covariates=options.covariates,
        unit=max(map(DAYS_IN.__getitem__, units), default=1.0),
    )
    if options.by is None:
        return study
    name, labels = selection.stratum_of_rows(tables, options)
    if name == "tests":
        return replace(study, strata=dict(selection.by_test(study, labels[test_rows])))
    labels = labels[tables[name].kept]
    labels = np.append(labels, [None] * (len(study.people.ids) - len(labels)))
    return replace(study, strata=dict(selection.by_person(study, labels)))


def read_contact_table(
    file: Path, options: ReadOptions
) -> tuple[tuple[str, ...], Contacts, list[SkippedRow]]:
    """A contacts table with no people table: the ids in it, its contacts, and the rows left out."""
    check_mapping(options.columns)
    table = read_table("contacts", open_source(file, options), options)
    selection.apply_filters({"contacts": table}, options)
    named = table.columns["a"].cells + table.columns["b"].cells
    ids = [name for name in dict.fromkeys(named) if name]
    (times,), _ = read_times([(table, ["date"])], options)
    contacts = read_contacts(table, times["date"], Register(table.file, ids, options), options)
    return tuple(ids), rows_of(contacts, table.kept), table.skipped


def _check_options_were_used(tables: dict[str, Table], options: ReadOptions) -> None:
    files = ", ".join(table.file for table in tables.values())
    for key, header in options.columns.items():
        used = (
            column.header
            for name, table in tables.items()
            if mapping_for(name, {key: header})
            for column in table.columns.values()
        )
        if header and fold(tidy(header)) not in map(fold, used):
            raise InputError(f"{files}: no column {quote(header)} was read as {key}")
    if "tests" not in tables and (options.ct_below is not None or options.assays):
        raise InputError(f"{files}: --ct-below and --assay are for tests, and none were found")


def _check_something_is_left(tables: dict[str, Table]) -> None:
    for table in tables.values():
        if len(table.rows) and not table.kept.any():
            causes = "; ".join(
                f"{list_rows([row.row for row in table.skipped if row.reason == why], 3)}: {why}"
                for why in Counter(row.reason for row in table.skipped)
            )
            code = table.index_code or "COLUMN=VALUE"
            homes = f" For a household study, mark the index cases with --index-case {code}."
            shared = " If all cases shared one exposure, give it with --exposed-on."
            raise InputError(
                f"{table.file}: no row can be used ({causes or 'every count is 0'}). "
                f"{' '.join(table.readings[1:3])} {table.advice}"
                + (homes if "household" in table.columns else shared)
                * ("no exposure" in causes)
            )
