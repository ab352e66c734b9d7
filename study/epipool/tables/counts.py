"""Columns that say how many cases or tests a row stands for."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.tables import limits
from epipool.tables.column import CellError, list_rows
from epipool.tables.options import ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote
from epipool.tables.values import Numbers
from epipool_models.text import fold

BLANK = -1
_FEWEST_NUMBERED = 4


def read_counts(table: Table, name: str, options: ReadOptions) -> NDArray[np.int64]:
    """Whole numbers, or BLANK. A mark before three digits can only be for thousands."""
    column = table.columns[name]
    numbers = Numbers(table, column.cells, options)

    def count(cell: str) -> int:
        if is_blank(word := fold(cell), options):
            return BLANK
        number = numbers.read_whole(word)
        if number < 0 or number % 1:
            raise CellError("is not a count: a whole number, 0 or more")
        if number > limits.MAX_COUNT:
            raise CellError(f"is more than the limit of {limits.MAX_COUNT:,}")
        return int(number)

    return np.array(column.parse(count), np.int64)[column.codes]


def read_case_counts(table: Table, options: ReadOptions, alone: bool) -> NDArray[np.int64] | None:
    """None if each row is one person. `alone` is for a table that no other refers to."""
    if (column := table.columns.get("count")) is None:
        return None
    counts, header = read_counts(table, "count", options), quote(column.header)
    if (counts == 1).all():
        return None
    ignore = f"if {header} means something else, add --column count="
    if not alone:
        raise InputError(
            f"{table.file}, {list_rows(table.rows[counts != 1], 3)}: a row with tests or contacts "
            f"is one person, and cannot have a count; {ignore}"
        )
    numbered = len(counts) >= _FEWEST_NUMBERED and (np.diff(np.sort(counts)) == 1).all()
    if numbered and counts.min() <= 1 and "count" not in options.columns:
        raise InputError(
            f"{table.file}: {header} seems to number the rows. If it counts cases, say so with "
            f"--column count=HEADER; {ignore}"
        )
    table.skip(counts == BLANK, "no count")
    table.kept &= counts > 0
    table.note(f"{header} counts the cases, {counts[counts > 0].sum():,} in all")
    return counts


def read_test_counts(
    table: Table, options: ReadOptions
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """How many of each row's tests were positive, and how many negative."""
    positive = read_counts(table, "positive", options)
    other = read_counts(table, "tested" if "tested" in table.columns else "negative", options)
    table.skip((other != 0) & (positive == BLANK) | (other == BLANK), "no count")
    positive = np.maximum(positive, 0)
    if "tested" not in table.columns:
        return positive, other
    if len(rows := table.rows[table.kept & (positive > other)]):
        raise InputError(f"{table.file}, {list_rows(rows)}: more are positive than were tested")
    return positive, other - positive
