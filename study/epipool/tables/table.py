"""One table: its header found, its furniture dropped, and each used column's distinct cells."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import count, islice
from operator import itemgetter
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import SkippedRow
from epipool.tables import limits
from epipool.tables.body import Body
from epipool.tables.headers import check_required, header_score, match_columns, tidy_header
from epipool.tables.options import ReadOptions
from epipool.tables.sources import Source, TableLayout
from epipool.tables.spellings import DELAYS, columns_of
from epipool.tables.suggestions import likeliest_options, passed_over
from epipool.tables.text import as_western, counted, has_undecoded_bytes, quote
from epipool_models.findings import Finding
from epipool_models.text import fold, tidy

Value = TypeVar("Value")

_ROWS_SEARCHED = 10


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

    def chosen(self, rows: NDArray[np.bool_]) -> "Column":
        left, codes = np.unique(self.codes[rows], return_inverse=True)
        cells = [self.cells[code] for code in left.tolist()]
        return replace(self, cells=cells, codes=codes.astype(np.int32), rows=self.rows[rows])


@dataclass
class Table:
    file: str
    epoch: date
    headers: list[str]
    columns: dict[str, Column]
    rows: NDArray[np.int64]
    readings: list[str]
    kept: NDArray[np.bool_]
    skipped: list[SkippedRow] = field(default_factory=list)
    labels: dict[str, Column] = field(default_factory=dict)  # those that --where and --by name
    findings: list[Finding] = field(default_factory=list)
    advice: str = ""  # for when too little was understood

    def choose(self, rows: NDArray[np.bool_]) -> None:
        """Forget the other rows, before any of their cells is parsed."""
        self.rows, self.kept = self.rows[rows], self.kept[rows]
        for columns in (self.columns, self.labels):
            columns.update({name: column.chosen(rows) for name, column in columns.items()})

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


def fields_in(name: str, source: Source, options: ReadOptions) -> set[str]:
    """Those that the source would give as this table."""
    try:
        headers = list(map(tidy_header, _find_header(name, source, options)[2]))
        return set(match_columns(name, source.name, headers, options))
    except InputError:  # it comes up again if the source is read as this table
        return set()


def _label_positions(
    headers: list[str], fields: dict[str, int], options: ReadOptions
) -> dict[str, int]:
    """A column goes by its header, or by the field that it is read as."""
    named = [column for column, _, _ in options.filters] + [options.by] * bool(options.by)
    known = fields | {fold(header): at for at, header in reversed(list(enumerate(headers)))}
    return {name: known[key] for name in named if name and (key := fold(tidy(name))) in known}


def read_table(name: str, source: Source, options: ReadOptions) -> Table:
    """Read the `people`, `tests` or `contacts` table."""
    if source.line_count > limits.MAX_ROWS[name] + 2 * limits.MAX_ROWS_ABOVE_HEADER:
        raise _too_long(name, source)
    layout, header_row, header = _find_header(name, source, options)
    headers = [tidy_header(cell) for cell in header]
    place = f"{source.name}, row {header_row}"
    positions = match_columns(name, place, headers, options)
    check_required(name, place, headers, positions)
    labels = _label_positions(headers, positions, options)

    body = Body(source.name, layout, header_row, header)
    wanted = {*positions.values(), *labels.values()}
    indexes: dict[int, dict[str, int]] = {at: defaultdict(count().__next__) for at in wanted}
    codes = {at: [np.empty(0, np.int32)] for at in wanted}
    numbers = [np.empty(0, np.int64)]
    room = limits.MAX_ROWS[name]
    for row_numbers, records in body.blocks():
        if (room := room - len(records)) < 0:
            raise _too_long(name, source)
        numbers.append(np.array(row_numbers, np.int64))
        for at in wanted:
            cells = map(itemgetter(at), records)
            codes[at].append(np.fromiter(map(indexes[at].__getitem__, cells), np.int32))

    rows = np.concatenate(numbers)
    table = Table(source.name, layout.epoch, headers, {}, rows, [], np.ones(len(rows), np.bool_))
    table.note(f"{layout.description}, header in row {header_row}, {counted(len(rows), 'row')}")
    used = (
        key if headers[position] == key else f"{key} from {quote(headers[position])}"
        for key, position in positions.items()
    )
    table.note(f"read {', '.join(used)}")
    if unused := [header for at, header in enumerate(headers) if header and at not in wanted]:
        table.note(f"ignored {', '.join(map(quote, unused))}")
    table.advice = likeliest_options(name, unused, positions)
    declined = any(not header for header in options.columns.values())
    table.findings += [] if declined else passed_over(name, unused)
    if others := [quote(o.sheet) for o in source.layouts if o.sheet and o is not layout]:
        table.note(f"sheets not read: {', '.join(others)}")
    if furniture := sorted(body.furniture):
        table.note(f"units, totals, notes or repeated headers in {list_rows(furniture)}")
    if short := body.short:
        table.note(f"cells missing from the end of {list_rows(short)} are taken as blank")
    if name == "people" and not positions.keys() & {*columns_of("onset"), *DELAYS}:
        _explain_no_onset(table, header_row, unused, options)
    raw = {
        at: Column(table.file, headers[at], [*indexes[at]], np.concatenate(codes[at]), rows)
        for at in wanted
    }
    columns = {at: _tidied(table, column) for at, column in sorted(raw.items())}
    table.columns = {key: columns[at] for key, at in positions.items()}
    table.labels = {key: columns[at] for key, at in labels.items()}
    return table


def _explain_no_onset(
    table: Table, header_row: int, unused: list[str], options: ReadOptions
) -> None:
    # Overlooking the onsets would make everyone asymptomatic.
    suspects = [header for header in unused if "onset" in fold(header)]
    if suspects and "onset" not in options.columns:
        raise InputError(
            f"{table.file}, row {header_row}: is {quote(suspects[0])} the onset date? Say so with "
            "--column onset=HEADER (or onset_start and onset_end), or say no with --column onset=. "
            f"The headers not read are {', '.join(map(quote, unused[:40]))}. {table.advice}"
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


def _find_header(
    name: str, source: Source, options: ReadOptions
) -> tuple[TableLayout, int, list[str]]:
    """The layout and row that name the most fields."""
    found: list[tuple[int, TableLayout, int, list[str]]] = []
    failures = []
    for layout in source.layouts:
        if layout.last_resort and any(score > 1 for score, *_ in found):
            continue
        best: tuple[int, TableLayout, int, list[str]] = (0, layout, 0, [])
        try:
            for number, row in enumerate(islice(layout.rows(), limits.MAX_ROWS_ABOVE_HEADER), 1):
                score = header_score(name, row[: limits.MAX_COLUMNS], options)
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
    rows: list[list[str]] = []
    for layout in source.layouts:
        with suppress(InputError):
            rows += [] if layout.last_resort else islice(layout.rows(), _ROWS_SEARCHED)
    # The first of the widest rows is the likeliest to be the header.
    headers = max(([tidy_header(c) for c in row if c.strip()] for row in rows), key=len, default=[])
    listed = ", ".join(map(quote, headers[:40])) or "nothing"
    return InputError(
        f"{source.name}, row 1: no header for {name} was recognised in the first "
        f"{limits.MAX_ROWS_ABOVE_HEADER} rows; the likeliest row has {listed}. "
        + likeliest_options(name, headers[:200])
    )
