"""Delays that are given as numbers, and delays that cannot be as they stand."""

import numpy as np
from numpy.typing import NDArray

from epipool.tables.options import ReadOptions
from epipool.tables.spellings import DELAYS
from epipool.tables.table import CellError, Column, Table, list_rows
from epipool.tables.values import Numbers, is_blank
from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.text import fold

_NEARLY_A_YEAR = 330
_IMPLAUSIBLE = 5.0  # robust SDs of the log delay
_LEAST_SPREAD = 0.3  # of the log delay, where too few differ to show it
_MANY_NEGATIVE = 3, 0.03  # rows, and their share
_LONGEST = 100_000
_PLACEHOLDERS = (-9999, -999, -99, 999, 9999)


def read_days(table: Table, names: list[str], options: ReadOptions) -> list[Floats]:
    """Numbers of days, with NaN where blank or absent."""
    columns = {name: table.columns[name] for name in names if name in table.columns}
    numbers = Numbers(table, columns.values(), options)

    def days(cell: str) -> float:
        word = fold(cell).removesuffix("days").removesuffix("day").strip()
        if is_blank(word, options) or word in ("inf", "infinity"):
            return np.nan
        if abs(number := numbers.read(word)) > _LONGEST:
            raise CellError("is too large for a number of days")
        return number

    found = {name: np.array(each.parse(days), float)[each.codes] for name, each in columns.items()}
    refuse_placeholders([(columns[name], days) for name, days in found.items()])
    return [found.get(name, np.full(len(table.rows), np.nan)) for name in names]


def refuse_placeholders(columns: list[tuple[Column, Floats]]) -> None:
    """Each column comes with its rows' numbers of days."""
    days = np.concatenate([np.empty(0), *(days for _, days in columns)])
    real = days[~np.isnan(days) & ~np.isin(days, _PLACEHOLDERS)]
    for value in _PLACEHOLDERS:
        if len(real) and np.abs(real - value).min() > abs(value) / 2:
            for column, own in columns:
                if codes := np.unique(column.codes[own == value]).tolist():
                    cause = f"is far from every other day; if it means blank, add --missing={value}"
                    raise column.error(codes, cause)


def with_delays(
    table: Table, exposure: Floats, onset: Floats, options: ReadOptions
) -> tuple[Floats, Floats]:
    """The windows, from the delay columns and whichever of the two events has a date."""
    delay, serial, least, most = read_days(table, list(DELAYS), options)
    delay = np.fmin(delay, serial)
    # Where there is a range, a lone figure beside it is only its middle.
    ranged = ~(np.isnan(least) & np.isnan(most))
    bounds = np.where(ranged[:, None], np.column_stack([least, most]), delay[:, None])
    table.skip(np.isnan(bounds[:, 0]) & np.isnan(bounds[:, 1]), "no delay")
    table.skip(least > most, "delay_max is less than delay_min")
    width = float(not np.any(np.nan_to_num(bounds) % 1))
    table.note("a delay is the difference between two dates" if width else "delays are exact times")
    # One date places the delay in time. A window round it must not blur the delay itself.
    has_onset = np.isfinite(onset).all(axis=1, keepdims=True)
    middle = np.nan_to_num(np.where(has_onset, onset, exposure).mean(axis=1, keepdims=True))
    anchor = (np.floor(middle) if width else middle) + np.array([0, width])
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
