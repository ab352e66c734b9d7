"""Choosing rows with --where, and dividing them with --by."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import Study, rows_of
from epipool.tables.column import Column
from epipool.tables.ids import loosely
from epipool.tables.infectors import infectors
from epipool.tables.options import Condition, ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import counted, is_blank, quote
from epipool_models.findings import Finding
from epipool_models.text import fold

MOST_STRATA = 30
BLANK = "(blank)"


def _labelled(tables: Mapping[str, Table], name: str, flag: str) -> dict[str, Column]:
    found = {key: table.labels[name] for key, table in tables.items() if name in table.labels}
    if not found:
        headers = ", ".join(quote(h) for table in tables.values() for h in table.headers[:40] if h)
        files = ", ".join(table.file for table in tables.values())
        raise InputError(f"{files}: no column {quote(name)} for {flag}, only {headers}")
    return found


def _values(column: Column, options: ReadOptions) -> list[str]:
    return [BLANK if is_blank(fold(cell), options) else loosely(cell) for cell in column.cells]


def _matching(column: Column, wanted: str, options: ReadOptions) -> NDArray[np.bool_]:
    pattern = re.compile(".*".join(map(re.escape, (loosely(wanted) or BLANK).split("*"))))
    found = np.array([bool(pattern.fullmatch(value)) for value in _values(column, options)])
    if not found.any():
        listed = ", ".join(map(quote, column.cells[:20]))
        raise InputError(
            f"{column.file}: no row has {quote(wanted)} in {quote(column.header)}, only {listed}"
        )
    return np.asarray(found[column.codes])


def label(table: Table, name: str, flag: str) -> Column:
    return _labelled({"": table}, name, flag)[""]


def meeting(
    table: Table, condition: Condition, flag: str, options: ReadOptions
) -> NDArray[np.bool_]:
    found = _matching(label(table, condition.column, flag), condition.value, options)
    return np.asarray(found == condition.equal)


def _cut_contacts(count: int) -> Finding:
    return Finding(
        "contacts_cut",
        f"{counted(count, 'contact')} with people who were not chosen had to be left out, which "
        "hides sources of infection.",
        "Choose whole households or towns.",
    )


def apply_filters(tables: Mapping[str, Table], options: ReadOptions) -> None:
    """Any of one column's values will do, and every column must agree."""
    kept = {key: np.ones(len(table.rows), np.bool_) for key, table in tables.items()}
    for name in dict.fromkeys(name for name, _, _ in options.filters):
        for key, column in _labelled(tables, name, "--where").items():
            for equal in (True, False):
                own = (
                    v
                    for other, is_equal, v in options.filters
                    if (other, is_equal) == (name, equal)
                )
                if found := [_matching(column, value, options) for value in own]:
                    kept[key] &= np.any(found, axis=0) == equal
    if (roster := tables.get("people")) and (ids := roster.columns.get("id")):
        names = np.array(list(map(loosely, ids.cells)), object)[ids.codes]
        gone = {*names[~kept["people"]]} - {*names[kept["people"]]}
        for key, table in tables.items():
            parties = [c for n, c in table.columns.items() if n in ("id", "a", "b") and gone]
            absent = [
                np.array([loosely(c) in gone for c in each.cells], np.bool_)[each.codes]
                for each in parties
            ]
            kept[key] &= ~np.any(absent, axis=0)
            if len(absent) == 2 and (cut := int((absent[0] != absent[1]).sum())):
                table.findings.append(_cut_contacts(cut))
    for key, table in tables.items():
        if not kept[key].all():
            if not kept[key].any() and key == next(iter(tables)):
                raise InputError(f"{table.file}: no row meets every --where")
            table.note(f"--where chose {kept[key].sum():,} of {counted(len(table.rows), 'row')}")
            needed = kept[key].copy()
            if "infector_id" in table.columns:  # an infector who is not chosen still has an onset
                sources = infectors(table, options)[needed]
                needed[sources[sources >= 0]] = True
            table.kept &= kept[key]
            table.choose(needed)


def stratum_of_rows(
    tables: Mapping[str, Table], options: ReadOptions
) -> tuple[str, NDArray[np.object_]]:
    """The table that has the column of --by, and each of its rows' value."""
    assert options.by is not None
    key, column = next(iter(_labelled(tables, options.by, "--by").items()))
    values = _values(column, options)
    if len(set(values)) > MOST_STRATA:
        raise InputError(
            f"{column.file}: {quote(column.header)} has {len(set(values)):,} values, and --by "
            f"takes {MOST_STRATA}; group them in a column of their own, or choose some with --where"
        )
    if key == "contacts":
        raise InputError(f"{column.file}: --by takes a column of the people or of the tests")
    return key, as_mostly_written(column, options)


def as_mostly_written(column: Column, options: ReadOptions) -> NDArray[np.object_]:
    """Each row's value. Those that differ only as `loosely` allows are one."""
    values, spellings = _values(column, options), {BLANK: BLANK}
    for code, _ in Counter(column.codes.tolist()).most_common():
        spellings.setdefault(values[code], re.sub(r"^(\d+)\.0$", r"\1", column.cells[code]))
    return np.array([spellings[value] for value in values], object)[column.codes]


def in_order(labels: NDArray[np.object_]) -> list[str]:
    def natural(label: str) -> list[object]:
        return [
            int(p) if i % 2 else p
            for i, p in enumerate(re.split(r"(\d+)", fold(label), flags=re.A))
        ]

    return sorted(set(labels) - {None}, key=lambda label: (label == BLANK, natural(label)))


def by_person(study: Study, labels: NDArray[np.object_]) -> Iterator[tuple[str, Study]]:
    for label in in_order(labels):
        chosen, contacts = labels == label, study.contacts
        cut = int((chosen[contacts.a] != chosen[contacts.b]).sum()) if contacts else 0
        findings = (*study.findings, *[_cut_contacts(cut)] * bool(cut))
        yield label, replace(study.only(chosen), findings=findings)


def by_test(study: Study, labels: NDArray[np.object_]) -> Iterator[tuple[str, Study]]:
    for label in in_order(labels):
        stratum = replace(study, tests=rows_of(study.tests, labels == label))
        tested = np.isin(np.arange(len(study.people.ids)), stratum.tests.person)
        yield label, stratum if study.contacts else stratum.only(tested)
