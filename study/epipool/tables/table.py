"""One table: its header found, its furniture dropped, and each used column's distinct cells."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, islice
from operator import itemgetter
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import SkippedRow
from epipool.tables import limits
from epipool.tables.body import Body
from epipool.tables.headers import WINDOWS, header_score, match_columns, tidy_header
from epipool.tables.options import ReadOptions
from epipool.tables.sources import Layout, Source
from epipool.tables.text import as_western, counted, has_undecoded_bytes, quote
from epipool_models.text import fold, tidy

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


@dataclass
class Table:
    file: str
    from_workbook: bool
    columns: dict[str, Column]
    rows: NDArray[np.int64]
    readings: list[str]
    kept: NDArray[np.bool_]
    skipped: list[SkippedRow] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if (reading := f"{self.file}: {sentence}.") not in self.readings:
            self.readings.append(reading)

    def skip(self, unusable: NDArray[np.bool_], reason: str) -> None:
        """Leave rows out. Each is listed once, with the first reason found."""
        rows = self.rows[unusable & self.kept].tolist()
        self.skipped += [SkippedRow(self.file, row, reason) for row in rows]
        self.kept &= ~unusable


def list_rows(rows: NDArray[np.int64] | Sequence[int], most: int = 10) -> str:
    listed = ", ".join(str(row) for row in rows[:most])
    rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return f"row{'s' if len(rows) > 1 else ''} {listed}{rest}"


def read_table(name: str, source: Source, options: ReadOptions) -> Table:
    """Read the `people`, `tests` or `contacts` table."""
    if source.line_count > limits.MAX_ROWS[name] + 2 * limits.MAX_ROWS_ABOVE_HEADER:
        raise _too_long(name, source)
    layout, header_row, header = _find_header(name, source, options)
    headers = [tidy_header(cell) for cell in header]
    positions = match_columns(name, f"{source.name}, row {header_row}", headers, options.columns)

    body = Body(source.name, layout, header_row, header)
    indexes: dict[str, dict[str, int]] = {key: defaultdict(count().__next__) for key in positions}
    codes = {key: [np.empty(0, np.int32)] for key in positions}
    numbers = [np.empty(0, np.int64)]
    room = limits.MAX_ROWS[name]
    for row_numbers, records in body.blocks():
        if (room := room - len(records)) < 0:
            raise _too_long(name, source)
        numbers.append(np.array(row_numbers, np.int64))
        for key, position in positions.items():
            cells = map(itemgetter(position), records)
            codes[key].append(np.fromiter(map(indexes[key].__getitem__, cells), np.int32))

    rows = np.concatenate(numbers)
    table = Table(source.name, layout.sheet is not None, {}, rows, [], np.ones(len(rows), np.bool_))
    table.note(f"{layout.description}, header in row {header_row}, {counted(len(rows), 'row')}")
    used = (
        key if headers[position] == key else f"{key} from {quote(headers[position])}"
        for key, position in positions.items()
    )
    table.note(f"read {', '.join(used)}")
    if unused := [quote(h) for i, h in enumerate(headers) if h and i not in positions.values()]:
        table.note(f"ignored {', '.join(unused)}")
    if others := [quote(o.sheet) for o in source.layouts if o.sheet and o is not layout]:
        table.note(f"sheets not read: {', '.join(others)}")
    if furniture := sorted(body.furniture):
        table.note(f"units, totals, notes or repeated headers in {list_rows(furniture)}")
    if short := body.short:
        table.note(f"cells missing from the end of {list_rows(short)} are taken as blank")
    if name == "people" and not positions.keys() & chain(*WINDOWS["onset"]):
        _explain_no_onset(table, header_row, unused, options)
    for key, position in positions.items():
        raw = Column(
            table.file, headers[position], [*indexes[key]], np.concatenate(codes[key]), rows
        )
        table.columns[key] = _tidied(table, raw)
    return table


def _explain_no_onset(
    table: Table, header_row: int, unused: list[str], options: ReadOptions
) -> None:
    # Overlooking the onsets would make everyone asymptomatic.
    suspects = [header for header in unused if "onset" in fold(header)]
    if suspects and "onset" not in options.columns:
        raise InputError(
            f"{table.file}, row {header_row}: is {suspects[0]} the onset date? Say so with "
            "--column onset=HEADER (or onset_start and onset_end), or say no with --column onset="
        )
    table.note("no column gives an onset, so nobody reported one")


def _too_long(name: str, source: Source) -> InputError:
    return InputError(f"{source.name}: more than the limit of {limits.MAX_ROWS[name]:,} {name}")


def _tidied(table: Table, column: Column) -> Column:
    def decoded(cell: str) -> str:
        if not has_undecoded_bytes(cell):
            return cell
        if western := as_western(cell):
            table.note("text that is not UTF-8 is read as Windows-1252; --encoding changes that")
            return western
        raise CellError(
            "is not UTF-8 text; save the file as UTF-8, or name its encoding with --encoding "
            "(such as cp1250, cp1251, gbk or cp932)"
        )

    cells = column.parse(decoded)
    return Column(column.file, column.header, list(map(tidy, cells)), column.codes, column.rows)


def _find_header(name: str, source: Source, options: ReadOptions) -> tuple[Layout, int, list[str]]:
    """The layout and row that name the most fields."""
    found: list[tuple[int, Layout, int, list[str]]] = []
    failures = []
    for layout in source.layouts:
        if layout.last_resort and any(score > 1 for score, *_ in found):
            continue
        best: tuple[int, Layout, int, list[str]] = (0, layout, 0, [])
        try:
            for number, row in enumerate(islice(layout.rows(), limits.MAX_ROWS_ABOVE_HEADER), 1):
                score = header_score(name, row[: limits.MAX_COLUMNS], options.columns)
                if score > best[0] and not (layout.last_resort and score < max(2, len(row) / 2)):
                    best = (score, layout, number, row)
        except InputError as error:  # perhaps only the wrong separator; else it comes up again
            failures.append(error)
        if best[0]:
            found.append(best)
    if not found:
        raise failures[0] if len(failures) == len(source.layouts) > 0 else _no_header(name, source)
    sheets = [quote(layout.sheet) for score, layout, *_ in found if layout.sheet and score > 1]
    if len(sheets) > 1:
        how = "choose one with --sheet" if name == "people" else "keep only one"
        raise InputError(f"{source.name}: sheets {', '.join(sheets)} could each be {name}; {how}")
    _, layout, number, row = max(found, key=lambda match: (match[0], len(match[3])))
    if len(row) > limits.MAX_COLUMNS:
        raise InputError(f"{source.name}: more than the limit of {limits.MAX_COLUMNS:,} columns")
    return layout, number, row


def _no_header(name: str, source: Source) -> InputError:
    example = {
        "people": "id, onset, exposure_start, exposure_end",
        "tests": "id, date, kind, result",
        "contacts": "date, a, b",
    }[name]
    return InputError(
        f"{source.name}, row 1: no header for {name} (such as {example}) in the first "
        f"{limits.MAX_ROWS_ABOVE_HEADER} rows; name your own headers with --column NAME=HEADER"
    )
