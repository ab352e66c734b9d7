"""Columns of dates or day numbers, on one axis for the whole study."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from epipool.tables.clocks import read_clocks
from epipool.tables.column import CellError, Column
from epipool.tables.dates import FIRST_YEAR, LAST_YEAR, WrittenDate, parse_clock, parse_date
from epipool.tables.delays import refuse_placeholders
from epipool.tables.options import DateOrder, ReadOptions
from epipool.tables.spellings import CLOCK, COARSE, EPIDIST
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote
from epipool.tables.units import DAYS_IN
from epipool.tables.values import Numbers, is_number
from epipool_models.text import fold

_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2099
_HOUR = 1 / 24
_FEWEST_ALIKE = 3
_LOWER_BOUNDS = ("EL", "SL", "_lwr", "_start", "_from")
_UPPER_BOUNDS = ("ER", "SR", "_upr", "_end", "_to", "obs_date")

Written = WrittenDate | float | None


@dataclass(frozen=True)
class Times:
    """One column, by row. A cell covers `[start, end)`: a whole unit of time, or an instant."""

    start: NDArray[np.float64]  # days since the origin; NaN where blank
    width: NDArray[np.float64]

    @property
    def end(self) -> NDArray[np.float64]:
        return self.start + self.width

    @property
    def middle(self) -> NDArray[np.float64]:
        return self.start + self.width / 2


@dataclass(frozen=True)
class _Cells:
    """One column's distinct cells. The day is kept apart so that the clock loses no digits."""

    column: Column
    day: NDArray[np.float64]  # a date's ordinal, or a day number
    clock: NDArray[np.float64]  # NaN for a whole day
    is_date: NDArray[np.bool_]
    unit: float = 1.0  # the days in one of its numbers

    @property
    def is_number(self) -> NDArray[np.bool_]:
        return ~self.is_date & ~np.isnan(self.day)


def read_times(
    tables: Sequence[tuple[Table, Sequence[str]]],
    options: ReadOptions,
    independent_rows: bool = False,
) -> tuple[list[dict[str, Times]], date | None]:
    """The named columns of each table, and the study's first date (None for day numbers).

    `independent_rows` is for one table whose rows need no common origin.
    """
    parsed = [_read_table(table, names, options) for table, names in tables]
    columns = [cells for table in parsed for cells in table.values()]
    dated = [cells for cells in columns if cells.is_date.any()]
    numbered = [cells for cells in columns if cells.is_number.any()]
    if dated and numbered:
        rows = (
            np.any([cells.is_date[cells.column.codes] for cells in dated], axis=0)
            & np.any([cells.is_number[cells.column.codes] for cells in numbered], axis=0)
            if independent_rows
            else None
        )
        if rows is None or rows.any():
            raise _mixed(dated, numbered, rows)
        tables[0][0].note("some rows give dates and others day numbers, which cases may")
    refuse_placeholders(
        [(c.column, np.where(c.is_number, c.day, np.nan)[c.column.codes]) for c in numbered]
    )
    starts = (
        np.min((cells.day + np.floor(np.nan_to_num(cells.clock)))[cells.is_date]) for cells in dated
    )
    origin = int(min(starts, default=0))
    return [
        {name: _by_row(table, name, cells, origin, options) for name, cells in own.items()}
        for (table, _), own in zip(tables, parsed, strict=True)
    ], date.fromordinal(origin) if dated else None


def _by_row(table: Table, name: str, cells: _Cells, origin: int, options: ReadOptions) -> Times:
    size, codes = np.where(cells.is_date, 1, cells.unit), cells.column.codes
    start = ((cells.day - origin * cells.is_date + np.nan_to_num(cells.clock)) * size)[codes]
    width = (np.isnan(cells.clock) * size)[codes]
    if (column := table.columns.get(name + CLOCK)) is None:
        return Times(start, width)
    clock, rounding = read_clocks(table, column, options)
    timed = ~np.isnan(clock)
    return Times(np.where(timed, np.floor(start) + clock, start), np.where(timed, rounding, width))


def _mixed(
    dated: list[_Cells], numbered: list[_Cells], rows: NDArray[np.bool_] | None
) -> Exception:
    """Blame whichever kind of cell is rarer, in `rows` if only those are at fault."""
    dates = sum(int(cells.is_date[cells.column.codes].sum()) for cells in dated)
    numbers = sum(int(cells.is_number[cells.column.codes].sum()) for cells in numbered)
    if numbers <= dates:
        suspects = [(cells.column, cells.is_number) for cells in numbered]
        cause = f"is a day number, but {dated[0].column.file} gives dates; use one or the other"
    else:
        suspects = [(cells.column, cells.is_date) for cells in dated]
        cause = f"is a date, but {numbered[0].column.file} gives day numbers; use one or the other"
    faults = [
        (column, np.unique(column.codes[wrong[column.codes] & (True if rows is None else rows)]))
        for column, wrong in suspects
    ]
    column, codes = next(fault for fault in faults if len(fault[1]))
    if any(cells.column.header in COARSE for cells in numbered):
        cause += ". If EL to SR are the two onsets of a pair, add --serial-intervals"
    return column.error(codes.tolist(), cause)


def _read_table(table: Table, names: Sequence[str], options: ReadOptions) -> dict[str, _Cells]:
    columns = {name: table.columns[name] for name in names if name in table.columns}
    numeric = [*columns.values(), *(c for name, c in table.columns.items() if name == "weight")]
    numbers = Numbers(table, (cell for column in numeric for cell in column.cells), options)
    written = {name: _written(name, column, numbers, options) for name, column in columns.items()}
    order = _date_order(table, written, options)
    parsed = {name: _resolve(columns[name], values, order) for name, values in written.items()}
    parsed = _spreadsheet_days(table, parsed, options)
    numbered = {name: cells.column for name, cells in parsed.items() if cells.is_number.any()}
    for name, column in numbered.items():
        unit = table.unit_of(column, (other.unit for other in numbered.values()), options)
        parsed[name] = replace(parsed[name], unit=DAYS_IN[unit])

    ordinary = [name for name in parsed if name not in COARSE + EPIDIST]
    for name in parsed.keys() - ordinary:
        parsed[name] = replace(parsed[name], clock=np.nan_to_num(parsed[name].clock))
    if len(ordinary) < len(parsed):
        fixed = ", ".join(name for name in parsed if name not in ordinary)
        table.note(f"{fixed} are instants, a date alone being the midnight at which it starts")
    if ordinary:
        parsed |= _days_or_instants(table, {name: parsed[name] for name in ordinary}, options)
    return parsed


def _written(name: str, column: Column, numbers: Numbers, options: ReadOptions) -> list[Written]:
    unbounded: tuple[str, ...] = ()
    if name.endswith(_LOWER_BOUNDS):
        unbounded = ("-inf", "-infinity")
    elif name.endswith(_UPPER_BOUNDS):
        unbounded = ("inf", "+inf", "infinity")

    def parse(cell: str) -> Written:
        word = fold(cell)
        if is_blank(word, options) or word in unbounded:
            return None
        if written := parse_date(word, options.year):
            return written
        if parse_date(word, year=2000):
            raise CellError("has no year; give it with --year")
        if parse_clock(word) is not None:
            date = "--exposed-on DATE, or " * (name == "exposure")
            raise CellError(
                f"is a time of day with no date; use --column {name}{CLOCK}=HEADER for it, and "
                f"give the date with {date}--column {name}=HEADER"
            )
        if not is_number(word):
            raise CellError("is not a date (such as 2021-03-31) or a day number")
        if abs(number := numbers.read(word)) > _SPREADSHEET_DAYS[1]:
            raise CellError("is not a date, and is too large for a day number")
        return number

    return column.parse(parse)


def _unsettled(written: dict[str, list[Written]]) -> Iterator[tuple[str, int, WrittenDate]]:
    for name, values in written.items():
        for code, value in enumerate(values):
            if isinstance(value, WrittenDate) and value.order is None:
                yield name, code, value


def _date_order(table: Table, written: dict[str, list[Written]], options: ReadOptions) -> DateOrder:
    """The one order in which all of a file's dates such as 01/02/2021 can be read."""
    dates = list(_unsettled(written))
    if not dates:
        return "year-first"
    if options.date_order:
        table.note(f"dates are {options.date_order}, as stated")
        return options.date_order
    orders: list[DateOrder] = list(get_args(DateOrder))
    proof = ""
    for name, code, value in dates:
        column = table.columns[name]
        alone = [order for order in get_args(DateOrder) if value.day(order)]
        possible = [order for order in orders if order in alone]
        if not alone:
            raise column.error([code], "is not a date in any order of day, month and year")
        if not possible:
            raise column.error([code], f"is {alone[0]}, but {proof} is {orders[0]}")
        if len(possible) < len(orders):
            row = column.rows[np.argmax(column.codes == code)]
            orders, proof = possible, f"{quote(column.cells[code])} in row {row}"
    for name, code, value in dates:
        days = {order: value.day(order) or 1 for order in orders}
        if len(set(days.values())) > 1:
            choices = " or ".join(
                f"{date.fromordinal(day)} (--{order})" for order, day in days.items()
            )
            raise table.columns[name].error([code], f"could be {choices}; say which")
    if len(orders) == 1:
        table.note(f"dates are {orders[0]}, as {proof} shows")
    return orders[0]


def _resolve(column: Column, values: list[Written], order: DateOrder) -> _Cells:
    day = np.full(len(values), np.nan)
    clock = np.full(len(values), np.nan)
    is_date = np.zeros(len(values), np.bool_)
    for code, value in enumerate(values):
        if isinstance(value, WrittenDate):
            if (ordinal := value.day(order)) is None:
                how = "" if value.order else f" when read {order}"
                raise column.error([code], f"is not a date from {FIRST_YEAR} to {LAST_YEAR}{how}")
            day[code], is_date[code] = ordinal, True
            clock[code] = math.nan if value.clock is None else value.clock
        elif value is not None:
            day[code] = value
    return _Cells(column, day, clock, is_date)


def _spreadsheet_days(
    table: Table, parsed: dict[str, _Cells], options: ReadOptions
) -> dict[str, _Cells]:
    """Dates that lost their format in a spreadsheet are numbers near 44,000."""
    converted = {}
    for name, cells in parsed.items():
        serial = cells.is_number & (cells.day >= _SPREADSHEET_DAYS[0])
        serial &= (cells.column.unit or options.unit) != "minutes"
        if serial.any():
            table.note(f"numbers above 25,568 are spreadsheet dates, counted from {table.epoch}")
        whole = np.floor(cells.day)
        clock = np.round((cells.day - whole) * 86400) / 86400
        converted[name] = _Cells(
            cells.column,
            np.where(serial, whole + table.epoch.toordinal(), cells.day),
            np.where(serial & (clock > 0), clock, cells.clock),
            cells.is_date | serial,
        )
    return converted


def _in_utc(cells: _Cells) -> _Cells:
    """A midnight east of Greenwich, saved in UTC, falls late on the day before."""
    late = (cells.clock >= 20 * _HOUR) & np.isclose(np.cos(8 * np.pi * cells.clock / _HOUR), 1)
    return replace(cells, day=cells.day + late, clock=cells.clock - late)


def _is_no_time(columns: list[_Cells], fewest: int) -> bool:
    """Whether every date has one time of day, summer time apart: then a program put it there."""
    clocks = np.concatenate([_in_utc(cells).clock[cells.is_date] for cells in columns])
    clocks = clocks[~np.isnan(clocks)]
    if len(clocks) < (_FEWEST_ALIKE if clocks.any() else fewest):
        return False
    return bool(np.isin(np.round((clocks - clocks.min()) / _HOUR, 6), (0, 1)).all())


def _days_or_instants(
    table: Table, parsed: dict[str, _Cells], options: ReadOptions
) -> dict[str, _Cells]:
    result = dict(parsed)
    followed = [name for name in parsed if name.startswith("followed")]
    for names in (followed, [name for name in parsed if name not in followed]):
        # Beside 2.5, a 3 is an instant too.
        if any((parsed[name].day % 1 > 0).any() for name in names):
            table.note(f"{', '.join(names)}: some numbers have fractions, so all are instants")
            for name in names:
                result[name] = replace(parsed[name], clock=np.nan_to_num(parsed[name].clock))

    meant = options.exposed_on or any(name.endswith(CLOCK) for name in table.columns)
    throughout = not meant and _is_no_time(list(parsed.values()), 1)
    for name, cells in result.items():
        timed = cells.is_date & ~np.isnan(cells.clock)
        is_bound = name.endswith(_LOWER_BOUNDS + _UPPER_BOUNDS)
        midnights = timed.sum() >= _FEWEST_ALIKE and not cells.clock[timed].any() and not is_bound
        if throughout and timed.any():
            cells = _in_utc(cells)
            table.note("every date has the same time of day, so each is read as a whole day")
        elif midnights:
            table.note(f"every time of {name} is 00:00, so each is read as a whole day")
        else:
            timed &= (cells.clock == 0) & options.whole_days
        result[name] = replace(cells, clock=np.where(timed, np.nan, cells.clock))
    given = [
        cells.clock[~np.isnan(cells.day)]
        for name, cells in result.items()
        if cells.unit == 1 and name + CLOCK not in table.columns
    ]
    if any(np.isnan(clock).any() for clock in given):
        table.note("a date or whole day number with no time is that whole day, both ends included")
    return result
