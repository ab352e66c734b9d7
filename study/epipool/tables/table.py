"""One table: its header found, its furniture dropped, and each used column's distinct cells."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from operator import itemgetter
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import SkippedRow
from epipool.tables import limits
from epipool.tables.headers import header_score, match_columns, tidy_header
from epipool.tables.options import ReadOptions
from epipool.tables.sources import Layout, Source
from epipool.tables.text import (
    as_western,
    counted,
    fold,
    has_undecoded_bytes,
    likely_encoding,
    quote,
    tidy,
)

Value = TypeVar("Value")

_ROWS_AT_ONCE = 2048
_MOST_FOOTER_ROWS = 20
_TOTAL = re.compile(r"(grand )?(totals?|sum|gesamt|summe):?")
_FOOTNOTE = re.compile(r"```|[#*]|(notes?|sources?|exported|generated)\b|\(\d+ rows?\b")
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|days?|date|text|units?|y(es)?/no?|[dmy]+([-/.][dmy]+){2}")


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

    furniture: list[int] = []
    short: list[int] = []
    body = _body(source.name, layout, header_row, header, furniture, short)
    indexes: dict[str, dict[str, int]] = {key: defaultdict(count().__next__) for key in positions}
    codes = {key: [np.empty(0, np.int32)] for key in positions}
    numbers = [np.empty(0, np.int64)]
    for done in count(0, _ROWS_AT_ONCE):
        if not (chunk := list(islice(body, _ROWS_AT_ONCE))):
            break
        if done + len(chunk) > limits.MAX_ROWS[name]:
            raise _too_long(name, source)
        numbers.append(np.fromiter(map(itemgetter(0), chunk), np.int64))
        records = [record for _, record in chunk]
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
    if furniture:
        table.note(f"units, totals, notes or repeated headers in {list_rows(sorted(furniture))}")
    if short:
        table.note(f"cells missing from the end of {list_rows(short)} are taken as blank")
    for key, position in positions.items():
        raw = Column(
            table.file, headers[position], [*indexes[key]], np.concatenate(codes[key]), rows
        )
        table.columns[key] = _tidied(table, raw)
    return table


def _too_long(name: str, source: Source) -> InputError:
    return InputError(f"{source.name}: more than the limit of {limits.MAX_ROWS[name]:,} {name}")


def _tidied(table: Table, column: Column) -> Column:
    def decoded(cell: str) -> str:
        if not has_undecoded_bytes(cell):
            return cell
        if western := as_western(cell):
            table.note("text that is not UTF-8 is read as Windows-1252; --encoding changes that")
            return western
        raise CellError("is not UTF-8 text; name the file's encoding, perhaps --encoding {}")

    try:
        cells = column.parse(decoded)
    except InputError as error:
        guess = likely_encoding([cell for cell in column.cells if has_undecoded_bytes(cell)])
        raise InputError(str(error).replace("--encoding {}", f"--encoding {guess}")) from None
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
                # Only text can be a header, and judging a row is slow.
                words = [cell for cell in row[: limits.MAX_COLUMNS] if not cell[-4:].isdigit()]
                score = header_score(name, words, options.columns)
                if score > best[0] and not (layout.last_resort and score < len(row) / 2):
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


def _body(
    file: str,
    layout: Layout,
    header_row: int,
    header: list[str],
    furniture: list[int],
    short: list[int],
) -> Iterator[tuple[int, list[str]]]:
    """Numbered data rows, as wide as the header at least. Notes the odd rows in the two lists."""
    width = len(header)

    def padded(number: int, row: list[str]) -> tuple[int, list[str]]:
        if layout.sheet is None and len(row) < width:
            short.append(number)
        elif layout.sheet is None and "".join(row[width:]).strip():
            raise InputError(
                f"{file}, row {number}: {len(row)} cells under {width} headers; "
                "a cell that holds the separator needs quotation marks"
            )
        return number, row + [""] * (width - len(row))

    held: list[tuple[int, list[str]]] = []  # the latest rows, which may turn out to be a footer
    first = True
    for number, row in islice(enumerate(layout.rows(), 1), header_row, None):
        if not "".join(row).strip(" \t\r\n\xa0\x00\x1a"):
            continue
        if row == header or (first and _is_units(row)):
            furniture.append(number)
        else:
            held.append((number, row))
        first = False
        if len(held) > _ROWS_AT_ONCE:
            ready, held = held[:-_MOST_FOOTER_ROWS], held[-_MOST_FOOTER_ROWS:]
            yield from (item if len(item[1]) == width else padded(*item) for item in ready)
    while held and _is_footer(held[-1][1], width):
        furniture.append(held.pop()[0])
    yield from (item if len(item[1]) == width else padded(*item) for item in held)


def _filled(row: list[str]) -> list[str]:
    return [text for cell in row if (text := fold(tidy(cell)))]


def _is_units(row: list[str]) -> bool:
    cells = _filled(row)
    return any(map(_UNIT.fullmatch, cells)) and not re.search(r"\d", "".join(cells))


def _is_footer(row: list[str], width: int) -> bool:
    first, *rest = _filled(row) or [""]
    if _TOTAL.fullmatch(first):
        return all(re.fullmatch(r"[-\d.,% ]+", cell) and "-" not in cell[1:] for cell in rest)
    # "#12" alone is a person with nothing to report; a footnote has words.
    is_text = first.startswith("```") or " " in first
    return not rest and width > 1 and is_text and _FOOTNOTE.match(first) is not None
