"""Delays that are given as numbers, and delays that cannot be as they stand."""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from epipool.tables.column import CellError, Column, list_rows
from epipool.tables.options import ReadOptions
from epipool.tables.spellings import DELAYS
from epipool.tables.table import Table
from epipool.tables.text import is_blank
from epipool.tables.units import DAYS_IN, UNIT_WORDS, duration_parts
from epipool.tables.values import Numbers
from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.text import fold

_NEARLY_A_YEAR = 330
_IMPLAUSIBLE = 5.0  # robust SDs of the log delay
_LEAST_SPREAD = 0.3  # of the log delay, where too few differ to show it
_MANY_NEGATIVE = 3, 0.03  # rows, and their share
_LONGEST = 100_000
_PLACEHOLDERS = (-9999, -999, -99, 999, 9999)


def read_days(table: Table, names: list[str], options: ReadOptions) -> tuple[list[Floats], Floats]:
    """Each column in days, with NaN where blank or absent; and the days to which each row is
    rounded, which is 0 once any number has a fraction.
    """
    columns = {name: table.columns[name] for name in names if name in table.columns}
    parts = {name: [duration_parts(fold(c)) for c in each.cells] for name, each in columns.items()}
    figures = [number for cells in parts.values() for cell in cells for number, _ in cell]
    numbers, stated = Numbers(table, figures, options), _unit_column(table, options)
    # "12" beside "14 h" is no more certain than a column with no unit beside one in hours.
    written = {unit for cells in parts.values() for cell in cells for _, unit in cell if unit}
    beside = {*written, *(column.unit for column in columns.values())}
    table.units |= written
    if written:
        table.note(f"delays are written in {' and '.join(sorted(written))}")

    def read(column: Column) -> Floats:
        """For each row: the days, the number as written, and the days in its finest unit."""
        unit = cache(
            lambda: table.unit_of(replace(column, unit=column.unit or stated), beside, options)
        )

        def amounts(cell: str) -> tuple[float, float, float]:
            if is_blank(word := fold(cell), options) or word in ("inf", "infinity"):
                return np.nan, np.nan, np.nan
            pairs = [(numbers.read(n), DAYS_IN[own or unit()]) for n, own in duration_parts(word)]
            if abs(days := sum(number * size for number, size in pairs)) > _LONGEST:
                raise CellError("is too large for a number of days")
            return days, *pairs[-1]

        return np.array(column.parse(amounts), float).reshape(-1, 3)[column.codes].T

    found = {name: read(column) for name, column in columns.items()}
    refuse_placeholders([(columns[name], each[1]) for name, each in found.items()])
    _, as_written, sizes = np.stack([*found.values()], axis=1)
    rounding = np.nan_to_num(np.fmin.reduce(sizes)) * (not np.any(np.nan_to_num(as_written) % 1))
    blank = np.full(len(table.rows), np.nan)
    return [found[name][0] if name in found else blank for name in names], rounding


def _unit_column(table: Table, options: ReadOptions) -> str | None:
    if (column := table.columns.get("unit")) is None:
        return None
    words = [fold(cell) for cell in column.cells]
    units = [UNIT_WORDS.get(word, word) for word in words if not is_blank(word, options)]
    if odd := [unit for unit in units if unit != units[0] or unit not in DAYS_IN]:
        codes = [code for code, word in enumerate(words) if UNIT_WORDS.get(word, word) == odd[0]]
        raise column.error(codes, "is not the unit of the other rows; write it beside each number")
    return units[0] if units else None


def refuse_placeholders(columns: list[tuple[Column, Floats]]) -> None:
    """Each column comes with its rows' numbers of days."""
    days = np.concatenate([np.empty(0), *(days for _, days in columns)])
    real = days[~np.isnan(days) & ~np.isin(days, _PLACEHOLDERS)]
    for value in _PLACEHOLDERS:
        if len(real) and np.abs(real - value).min() > abs(value) / 2:
            for column, own in columns:
                if codes := np.unique(column.codes[own == value]).tolist():
                    cause = (
                        f"is far from every other value; if it means blank, add --missing={value}"
                    )
                    raise column.error(codes, cause)


def with_delays(
    table: Table, exposure: Floats, onset: Floats, options: ReadOptions
) -> tuple[Floats, Floats]:
    """The windows, from the delay columns and whichever of the two events has a date."""
    (delay, serial, least, most), width = read_days(table, list(DELAYS), options)
    delay = np.fmin(delay, serial)
    # Where there is a range, a lone figure beside it is only its middle.
    ranged = ~(np.isnan(least) & np.isnan(most))
    bounds = np.where(ranged[:, None], np.column_stack([least, most]), delay[:, None])
    table.skip(np.isnan(bounds[:, 0]) & np.isnan(bounds[:, 1]), "no delay")
    table.skip(least > most, "delay_max is less than delay_min")
    if width.any():
        whole = "dates" if (width[width > 0] == 1).all() else "times that are rounded to its unit"
        table.note(f"a delay is the difference between two {whole}")
    else:
        table.note("delays are exact times")
    # One date places the delay in time. A window round it must not blur the delay itself.
    has_onset = np.isfinite(onset).all(axis=1, keepdims=True)
    middle = np.nan_to_num(np.where(has_onset, onset, exposure).mean(axis=1, keepdims=True))
    anchor = (np.floor(middle) if width.any() else middle) + np.outer(width, [0, 1])
    return (
        np.where(has_onset, anchor - bounds[:, ::-1], anchor),
        np.where(has_onset, anchor, anchor + bounds),
    )


def skip_negative(table: Table, exposure: Floats, onset: Floats, may_be_serial: bool) -> None:
    negative = table.kept & (onset[:, 1] <= exposure[:, 0])
    count, rows = int(negative.sum()), int(table.kept.sum())
    if may_be_serial and count >= max(_MANY_NEGATIVE[0], _MANY_NEGATIVE[1] * rows):
        table.findings.append(
            Finding(
                "negative_delays",
                f"{count} of {rows} delays are negative ({list_rows(table.rows[negative], 5)}) and "
                "were left out. So many suggest that these are not incubation periods.",
                "If they are serial intervals, add --serial-intervals.",
            )
        )
    table.skip(negative, "negative delay: onset is not after exposure")


def mistyped_year(earlier: Floats, later: Floats) -> NDArray[np.bool_]:
    """Delays of about a year or more that lie far beyond the tail of the others."""
    shortest = later[:, 0] - earlier[:, 1]
    longest = later[:, 1] - np.fmin(earlier[:, 0], earlier[:, 1])
    if not (longest > 0).any():
        return np.zeros(len(shortest), np.bool_)
    lower, usual = np.quantile(np.log(longest[longest > 0]), [0.16, 0.5])
    plausible = np.exp(usual + _IMPLAUSIBLE * max(usual - lower, _LEAST_SPREAD))
    return np.asarray(
        (shortest > max(_NEARLY_A_YEAR, plausible)) & (usual < np.log(_NEARLY_A_YEAR / 10))
    )
