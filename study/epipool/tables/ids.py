"""People's ids, and finding the person whom another cell refers to."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.tables.column import CellError, list_rows
from epipool.tables.options import ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote
from epipool_models.text import fold

NOBODY, UNKNOWN_ID = -1, -2


def unnamed(index: int) -> str:
    """By its place among the data, which a title above the header does not change."""
    return f"unnamed {index + 1}"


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
    if (homes := table.columns.get("household")) and not referred_to and len({*ids}) < len(ids):
        pairs = zip(homes.codes.tolist(), ids, strict=True)
        joined = [f"{homes.cells[code]}-{name}" for code, name in pairs]
        if len({*joined}) == len(joined) and "infector_id" not in table.columns:
            table.note("ids start again in each household, so each is joined to its household's")
            return joined
    first_row: dict[str, int] = {}
    repeats = []
    for index, row in enumerate(table.rows.tolist()):
        if not ids[index]:
            if referred_to:
                raise column.error([column.cells.index("")], "is blank, but everyone needs an id")
            ids[index] = unnamed(index)
        if first_row.setdefault(ids[index], row) != row:
            repeats.append((row, ids[index]))
    if repeats:
        (row, name), rest = repeats[0], [row for row, _ in repeats[1:]]
        raise InputError(
            f"{table.file}, row {row}: duplicate id {quote(name)}, first in row {first_row[name]}"
            + (f" (more duplicates in {list_rows(rest)})" if rest else "")
        )
    return ids


def loosely(name: str) -> str:
    """What is left of an id after a spreadsheet or a typist: 007 is 7.0, and p1 is P1."""
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", fold(name))


@dataclass(frozen=True)
class Register:
    """Finds the people that tests and contacts refer to."""

    file: str
    ids: list[str]
    options: ReadOptions

    def rows_of(self, table: Table, name: str, must_exist: bool = True) -> NDArray[np.int64]:
        """For each row of `table`, the row of the person in its column `name`.

        That is NOBODY for a blank, and UNKNOWN_ID for an id that need not exist and does not.
        """
        exact = {text: row for row, text in enumerate(self.ids)}
        loose: dict[str, list[int]] = {}

        def find(cell: str) -> int:
            if cell in exact:
                return exact[cell]
            if not loose:
                for row, text in enumerate(self.ids):
                    loose.setdefault(loosely(text), []).append(row)
            if len(rows := loose.get(loosely(cell), [])) == 1:
                table.note("some ids match only apart from letter case, leading zeros or a .0")
                return rows[0]
            if not rows and is_blank(fold(cell), self.options):
                return NOBODY
            if not must_exist:
                return UNKNOWN_ID
            raise CellError(f"is an unknown person: {self.file} has no such id")

        column = table.columns[name]
        return np.array(column.parse(find), np.int64)[column.codes]
