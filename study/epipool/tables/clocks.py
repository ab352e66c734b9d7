"""A column of times of day, which goes with a column of dates."""

import math

import numpy as np

from epipool.tables.cells import bare_clocks
from epipool.tables.column import CellError, Column
from epipool.tables.dates import parse_clock
from epipool.tables.options import ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote
from epipool.tables.values import is_number
from epipool_models.curves import Floats
from epipool_models.text import fold


def read_clocks(table: Table, column: Column, options: ReadOptions) -> tuple[Floats, float]:
    """Each row's days since midnight, or NaN; and the days that a cell covers."""
    words = [word for word in map(fold, column.cells) if not is_blank(word, options)]
    form = bare_clocks(words)
    if (column.unit or options.unit) == "hours" and form != "four digits":
        table.units.add(form := "hours")

    def clock(cell: str) -> float:
        if is_blank(word := fold(cell), options):
            return math.nan
        if word == "midnight":
            raise CellError("could start or end its date; write 00:00 or 24:00")
        if (found := parse_clock(word)) is not None:
            return found
        if not (form and is_number(word)):
            raise CellError("is not a time of day such as 19:00; for hours, add --unit hours")
        number = float(word.replace(",", "."))
        if form == "fractions of a day":
            return round(number * 86400) / 86400
        if form != "hours":
            hours, minutes = divmod(round(number * (1 if form == "four digits" else 100)), 100)
            number = hours + minutes / 60
        if not 0 <= number <= 24:
            raise CellError("has no such time of day")
        return number / 24

    clocks = np.array(column.parse(clock), float)[column.codes]
    table.note(f"{quote(column.header)} is the time of day{f', as {form}' * bool(form)}")
    whole_hours = form == "hours" and all(map(str.isdecimal, words))
    return clocks, whole_hours / 24
