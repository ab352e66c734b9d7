"""The people table: ids, windows, and the rows that cannot be true."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, YES, People
from epipool.tables.headers import WINDOWS
from epipool.tables.households import read_households
from epipool.tables.options import ReadOptions
from epipool.tables.table import CellError, Table, list_rows
from epipool.tables.text import quote
from epipool.tables.times import Times
from epipool.tables.values import is_blank, read_answers
from epipool_models.text import fold

TIME_COLUMNS = tuple(name for sets in WINDOWS.values() for names in sets for name in names)
NOBODY = -1
_NEARLY_A_YEAR = 330


def read_ids(table: Table, referred_to: bool) -> list[str]:
    """Each row's id. A list of cases that nothing refers to needs none."""
    column = table.columns.get("id")
    if column is None:
        if referred_to:
            raise InputError(
                f"{table.file}: no column for id, which tests and contacts refer to; "
                "name it with --column people.id=HEADER"
            )
        table.note("there is no id, so the cases are numbered from 1")
        return [str(number) for number in range(1, len(table.rows) + 1)]
    ids = [column.cells[code] for code in column.codes.tolist()]
    first_row: dict[str, int] = {}
    repeats = []
    for index, row in enumerate(table.rows.tolist()):
        if not ids[index]:
            if referred_to:
                raise column.error([column.cells.index("")], "is blank, but everyone needs an id")
            ids[index] = f"row {row}"
        if first_row.setdefault(ids[index], row) != row:
            repeats.append((row, ids[index]))
    if repeats:
        (row, name), rest = repeats[0], [row for row, _ in repeats[1:]]
        raise InputError(
            f"{table.file}, row {row}: duplicate id {quote(name)}, first in row {first_row[name]}"
            + (f" (more duplicates in {list_rows(rest)})" if rest else "")
        )
    return ids


def _loosely(name: str) -> str:
    """What is left of an id after a spreadsheet or a typist: 007 is 7.0, and p1 is P1."""
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", fold(name))


@dataclass(frozen=True)
class Register:
    """Finds the people that tests and contacts refer to."""

    file: str
    ids: list[str]
    options: ReadOptions

    def rows_of(self, table: Table, name: str) -> NDArray[np.int64]:
        """For each row of `table`, the row of the person in its column `name`, or NOBODY."""
        exact = {text: row for row, text in enumerate(self.ids)}
        loose: dict[str, list[int]] = {}

        def find(cell: str) -> int:
            if cell in exact:
                return exact[cell]
            if not loose:
                for row, text in enumerate(self.ids):
                    loose.setdefault(_loosely(text), []).append(row)
            if len(rows := loose.get(_loosely(cell), [])) == 1:
                table.note("some ids match only apart from letter case, leading zeros or a .0")
                return rows[0]
            if not rows and is_blank(fold(cell), self.options):
                return NOBODY
            raise CellError(f"is an unknown person: {self.file} has no such id")

        column = table.columns[name]
        return np.array(column.parse(find), np.int64)[column.codes]


def _window(
    table: Table, times: dict[str, Times], label: str, starts: list[str], ends: list[str]
) -> NDArray[np.float64]:
    """(rows, 2), from whichever of the columns are present. Skips rows where it is backwards."""
    blank = Times(np.full(len(table.rows), np.nan), np.zeros(len(table.rows), np.bool_))
    first = next((times[name] for name in starts if name in times), blank)
    last = next((times[name] for name in ends if name in times), blank)
    if last is blank and any(name.endswith("_lwr") and name in times for name in starts):
        table.note(f"there is no {ends[1]}, so each {label} window is one day, as in epidist")
        last = Times(first.start + 1, first.whole_day)
    elif (first is blank) != (last is blank) and label not in times:
        side = "start" if first is blank else "end"
        table.note(f"no column gives the {side} of {label}, so it is open")
    backwards = np.where(last.whole_day, first.start >= last.end, first.start > last.end)
    table.skip(backwards, f"{label} ends before it starts")
    window = np.column_stack([first.start, last.end])
    if single := times.get(label):
        earlier = np.where(single.whole_day, single.end <= first.start, single.end < first.start)
        later = np.where(last.whole_day, single.start >= last.end, single.start > last.end)
        table.skip(earlier | later, f"{label} lies outside {label}_start to {label}_end")
        window[:, 0] = np.fmax(window[:, 0], single.start)
        window[:, 1] = np.fmin(window[:, 1], single.end)
    return window


def _mistyped_year(exposure: NDArray[np.float64], onset: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Delays of about a year or more, in a study where a tenth of that is usual."""
    shortest = onset[:, 0] - exposure[:, 1]
    longest = onset[:, 1] - np.fmin(exposure[:, 0], exposure[:, 1])
    usual = np.median(longest[longest > 0]) if (longest > 0).any() else 0.0
    return shortest > (_NEARLY_A_YEAR if usual < _NEARLY_A_YEAR / 10 else np.inf)


def read_people(
    table: Table,
    ids: list[str],
    times: dict[str, Times],
    options: ReadOptions,
    *,
    tested: NDArray[np.bool_] | None,
) -> People:
    """The usable rows. `tested` marks who has a test in a list of cases; None with contacts."""
    exposure, onset = (
        _window(table, times, label, *([names[i] for names in WINDOWS[label]] for i in (0, 1)))
        for label in ("exposure", "onset")
    )
    followed = _window(table, times, "follow-up", ["followed_from"], ["obs_date", "followed_to"])
    infected = read_answers(table, "infected", options)
    index_case = read_answers(table, "index_case", options) == YES

    table.skip(onset[:, 1] <= exposure[:, 0], "negative delay: onset is not after exposure")
    table.skip(_mistyped_year(exposure, onset), "a delay of about a year or more: mistyped?")
    table.skip(index_case & (infected == NO), "an index case who is marked as not infected")
    if tested is not None:
        table.skip(infected == NO, "marked as not infected, in a list of cases")
        no_onset = np.isnan(onset).all(axis=1)
        table.skip(no_onset & ~tested, "no onset and no test")
        table.skip(np.isnan(onset[:, 1]) & ~tested, "no latest date for onset, and no test")
        table.skip(np.isnan(exposure).all(axis=1) & ~tested, "no exposure window and no test")
        cut_off = followed[:, 1]
        too_late = (onset[:, 0] > cut_off) | ((onset[:, 0] == cut_off) & (onset[:, 1] != cut_off))
        table.skip(too_late, "onset is after the end of follow-up")
        table.skip(exposure[:, 0] >= cut_off, "exposure is after the end of follow-up")
        infected[:] = YES

    kept, households = table.kept, list[NDArray[np.int64]]()
    if tested is None and table.columns.keys() & {"household", "household_size"}:
        households = [column[kept] for column in read_households(table, options)]
    return People(
        ids=tuple(name for name, keep in zip(ids, kept.tolist(), strict=True) if keep),
        exposure=exposure[kept],
        onset=onset[kept],
        followed=followed[kept],
        infected=infected[kept],
        index_case=index_case[kept],
        **dict(zip(("household", "household_size"), households, strict=False)),
    )
