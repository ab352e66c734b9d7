"""The tests and contacts tables."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import YES, Contacts, Tests
from epipool.tables.column import CellError, list_rows
from epipool.tables.ids import NOBODY, Register
from epipool.tables.options import ReadOptions
from epipool.tables.swabs import read_days_since_onset, read_outcomes
from epipool.tables.table import Table
from epipool.tables.text import is_blank
from epipool.tables.times import Times
from epipool.tables.values import Numbers, read_answers
from epipool_models.text import fold

_LONG_GAP = 180  # days
_CHANCE_REPEATS = 0.05  # a few pairs do meet twice in a day, so only more than this is remarked on


def _since_onset(
    table: Table, person: NDArray[np.int64], people: dict[str, Times], options: ReadOptions
) -> Times:
    if (onset := people.get("onset")) is None:
        raise InputError(f"{table.file}: days since onset need a column of people's onset dates")
    days = read_days_since_onset(table, options)
    table.skip(np.isnan(onset.start[person]), "days since onset, of someone with no onset date")
    return Times(onset.start[person] + days, onset.width[person])


def read_tests(
    table: Table,
    times: dict[str, Times],
    people: dict[str, Times],
    register: Register,
    options: ReadOptions,
) -> tuple[Tests, NDArray[np.int64]]:
    """The usable tests, with `person` a row of the people file; and the row that each is from."""
    person = register.rows_of(table, "id")
    table.skip(person == NOBODY, "no id")
    when = times["date"] if "date" in times else _since_onset(table, person, people, options)
    table.skip(np.isnan(when.start), "no date")
    rows, kind, positive, _ = read_outcomes(table, options).one_by_one(table.file)

    _note_stray_dates(table, when)
    column = table.columns.get("kind")
    kinds = [fold(cell) for cell in column.cells] if column else [""]
    codes = np.unique(kinds, return_inverse=True)[1][column.codes] if column else 0
    if len(again := _repeated(table, person * len(kinds) + codes, when.middle)):
        table.note(f"a test is repeated on the same date in {list_rows(again)}; each one counts")
    return Tests(person[rows], when.middle[rows], tuple(kind), positive), rows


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
    numbers = Numbers(table, column.cells, options)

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
