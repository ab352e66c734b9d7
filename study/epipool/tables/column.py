"""One column of a table, and errors that name the place of a cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.tables.text import quote

Value = TypeVar("Value")


class CellError(Exception):
    """A cell cannot be read. The message is the cause; the column adds where it is."""


@dataclass(frozen=True)
class Column:
    """Cells repeat, so each distinct one is parsed once: row i holds `cells[codes[i]]`."""

    file: str
    header: str
    cells: list[str]
    codes: NDArray[np.int32]
    rows: NDArray[np.int64]  # as a spreadsheet numbers them
    unit: str | None = None  # of time, if the file gives one for the whole column

    def parse(self, parser: Callable[[str], Value]) -> list[Value]:
        """The value of each distinct cell."""
        values = []
        failed: dict[int, str] = {}
        for code, cell in enumerate(self.cells):
            try:
                values.append(parser(cell))
            except CellError as error:
                failed[code] = str(error)
        if failed:
            raise self.error(list(failed), next(iter(failed.values())))
        return values

    def error(self, codes: Sequence[int], cause: str) -> InputError:
        """Names the first of these cells, and the other rows that hold any of them."""
        rows = self.rows[np.isin(self.codes, codes)]
        cell = quote(self.cells[codes[0]])
        return InputError(
            f"{self.file}, row {rows[0]}, column {quote(self.header)}: {cell} {cause}"
            + (f" (also {list_rows(rows[1:])})" if len(rows) > 1 else "")
        )

    def chosen(self, rows: NDArray[np.bool_]) -> "Column":
        left, codes = np.unique(self.codes[rows], return_inverse=True)
        cells = [self.cells[code] for code in left.tolist()]
        return replace(self, cells=cells, codes=codes.astype(np.int32), rows=self.rows[rows])


def list_rows(rows: NDArray[np.int64] | Sequence[int], most: int = 10) -> str:
    listed = ", ".join(str(row) for row in rows[:most])
    rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{rest}"
