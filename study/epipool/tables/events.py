"""The tests and contacts tables."""

import numpy as np
from numpy.typing import NDArray

from epipool.records import UNKNOWN, YES, Contacts, Tests
from epipool.tables.options import ReadOptions
from epipool.tables.people import NOBODY, Register
from epipool.tables.table import CellError, Table, list_rows
from epipool.tables.times import Times
from epipool.tables.values import Numbers, is_blank, read_answers, read_results
from epipool_models.text import fold

UNNAMED_KIND = "test"
_LONG_GAP = 180  # days
_CHANCE_REPEATS = 0.05  # a few pairs do meet twice in a day, so only more than this is remarked on


def read_tests(table: Table, when: Times, register: Register, options: ReadOptions) -> Tests:
    """Every row, with `person` a row of the people file; unusable rows are marked as skipped."""
    person = register.rows_of(table, "id")
    result = read_results(table.columns["result"], options)
    if column := table.columns.get("kind"):
        names = ["" if is_blank(fold(cell), options) else fold(cell) for cell in column.cells]
        kind = tuple(names[code] for code in column.codes.tolist())
    else:
        table.note(f"there is no kind, so all tests are of one kind, {UNNAMED_KIND!r}")
        kind = (UNNAMED_KIND,) * len(person)
    table.skip(person == NOBODY, "no id")
    table.skip(np.isnan(when.start), "no date")
    table.skip(result == UNKNOWN, "no result")
    table.skip(np.array([not name for name in kind], np.bool_), "no kind of test")

    _note_stray_dates(table, when)
    kinds = {name: code for code, name in enumerate(dict.fromkeys(kind))}
    codes = np.array([kinds[name] for name in kind], np.int64)
    if len(rows := _repeated(table, person * len(kinds) + codes, when.middle)):
        table.note(f"a test is repeated on the same date in {list_rows(rows)}; each one counts")
    return Tests(person, when.middle, kind, result == YES)


def read_contacts(table: Table, when: Times, register: Register, options: ReadOptions) -> Contacts:
    """Every row, with `a` and `b` rows of the people file; unusable rows are marked as skipped."""
    a, b = register.rows_of(table, "a"), register.rows_of(table, "b")
    weight = _weights(table, options)
    known = read_answers(table, "known", options) == YES
    table.skip((a == NOBODY) | (b == NOBODY), "no id")
    table.skip(np.isnan(when.start), "no date")
    table.skip(a == b, "a contact of a person with themselves")
    table.skip(weight == 0, "the weight is zero")

    _note_stray_dates(table, when)
    pair = np.minimum(a, b) * len(register.ids) + np.maximum(a, b)
    rows = _repeated(table, pair, when.middle)
    if len(rows) > _CHANCE_REPEATS * len(pair):
        table.note(
            f"a pair is repeated on the same date in {list_rows(rows, 3)}; each row is a further "
            "contact, so list a meeting once, not once from each side"
        )
    return Contacts(when.middle, a, b, weight, known)


def _weights(table: Table, options: ReadOptions) -> NDArray[np.float64]:
    if (column := table.columns.get("weight")) is None:
        return np.ones(len(table.rows))
    numbers = Numbers(table, [column], options)

    def weight(cell: str) -> float:
        if is_blank(word := fold(cell), options):
            table.note("a blank weight is 1")
            return 1.0
        if (number := numbers.read(word)) < 0:
            raise CellError("is negative")
        return number

    return np.array(column.parse(weight), np.float64)[column.codes]


def _note_stray_dates(table: Table, when: Times) -> None:
    days = np.sort(when.start[table.kept])
    gaps = np.diff(days)
    if len(gaps) and gaps.max() > _LONG_GAP:
        last_before = int(gaps.argmax())
        later = when.start > days[last_before]
        stray = table.kept & (later if last_before + 1 >= len(days) / 2 else ~later)
        table.note(
            f"{gaps.max():,.0f} days separate {list_rows(table.rows[stray], 5)} from the rest; "
            "check the year"
        )


def _repeated(table: Table, key: NDArray[np.int64], time: NDArray[np.float64]) -> NDArray[np.int64]:
    """The rows that have the key and time of an earlier one."""
    order = np.lexsort((key, time))
    order = order[table.kept[order]]
    again = (np.diff(key[order]) == 0) & (np.diff(time[order]) == 0)
    return np.sort(table.rows[order[1:][again]])
