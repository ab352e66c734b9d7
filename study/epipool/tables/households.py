"""The columns that say who lives with whom."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO_HOUSEHOLD
from epipool.tables.options import ReadOptions
from epipool.tables.table import CellError, Table
from epipool.tables.values import is_blank
from epipool_models.text import fold

MOST_MEMBERS = 50


def _sizes(table: Table, options: ReadOptions) -> NDArray[np.int64]:
    """0 where it is not given."""
    if (column := table.columns.get("household_size")) is None:
        return np.zeros(len(table.rows), np.int64)

    def size(cell: str) -> int:
        if is_blank(fold(cell), options):
            return 0
        whole = cell.replace(",", ".").removesuffix(".0")
        if not (whole.isdecimal() and 1 <= int(whole) <= MOST_MEMBERS):
            raise CellError(f"is not a number of people from 1 to {MOST_MEMBERS}")
        return int(whole)

    return np.array(column.parse(size), np.int64)[column.codes]


def read_households(
    table: Table, options: ReadOptions
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each row's household, as a number, and its size. A size alone makes one of its own."""
    sizes, household = _sizes(table, options), np.full(len(table.rows), NO_HOUSEHOLD)
    if column := table.columns.get("household"):
        numbers: dict[str, int] = {}

        def number(cell: str) -> int:
            if is_blank(fold(cell), options):
                return NO_HOUSEHOLD
            return numbers.setdefault(fold(cell).removesuffix(".0"), len(numbers))

        household = np.array(column.parse(number), np.int64)[column.codes]
    alone = (household == NO_HOUSEHOLD) & (sizes > 0)
    household[alone] = household.max() + 1 + np.arange(alone.sum())

    rows = np.flatnonzero(household != NO_HOUSEHOLD)
    listed = np.bincount(household[rows])
    stated = np.zeros_like(listed)
    np.maximum.at(stated, household[rows], sizes[rows])
    for row in rows:
        size, most, count = sizes[row], stated[household[row]], listed[household[row]]
        place = f"{table.file}, row {table.rows[row]}"
        if count > MOST_MEMBERS:
            raise InputError(
                f"{place}: {count} people share this household, and {MOST_MEMBERS} can; if the "
                "column means something else, leave it out with --column household="
            )
        if 0 < size < most:
            raise InputError(f"{place}: household_size is {size}, and {most} for a housemate")
        if 0 < size < count:
            raise InputError(
                f"{place}: household_size is {size}, but {count} people are listed in it"
            )
    sizes[rows] = np.maximum(stated, listed)[household[rows]]
    return household, sizes
