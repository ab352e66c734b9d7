"""Which sheet, separator and row hold a table's header."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from epipool.errors import InputError
from epipool.tables import limits
from epipool.tables.cells import Cells, are_amounts, are_dates
from epipool.tables.headers import header_score
from epipool.tables.options import ReadOptions
from epipool.tables.recognition import tidy_header
from epipool.tables.sources import Source, TableLayout
from epipool.tables.suggestions import likeliest_options
from epipool.tables.text import is_blank, quote
from epipool_models.text import fold

_ROWS_SEARCHED, _ROWS_SAMPLED = 10, 60


class HeaderRow(NamedTuple):
    """`above` is the text before it, and `below` the first rows after it."""

    layout: TableLayout
    number: int
    cells: list[str]
    above: str
    below: list[list[str]]

    @classmethod
    def at(cls, layout: TableLayout, rows: list[list[str]], number: int) -> "HeaderRow":
        above = " ".join(cell for row in rows[: number - 1] for cell in row)
        below = [row for row in rows[number : number + _ROWS_SAMPLED] if "".join(row).strip()]
        return cls(layout, number, rows[number - 1], above, below)

    @property
    def headers(self) -> list[str]:
        return [tidy_header(cell) for cell in self.cells]

    def samples(self, options: ReadOptions) -> list[Cells]:
        """The first cells of each column."""
        columns = (
            (fold(tidy_header(row[at])) for row in self.below if at < len(row))
            for at in range(min(len(self.cells), limits.MAX_COLUMNS))
        )
        return [[cell for cell in cells if not is_blank(cell, options)] for cells in columns]

    def has_data(self, options: ReadOptions) -> bool:
        """A sheet that describes the columns names them too, but has only words under that."""
        return any(are_dates(cells) or are_amounts(cells) for cells in self.samples(options))

    @property
    def is_square(self) -> bool:
        return len(self.cells) > 1 and {*map(len, self.below)} == {len(self.cells)}


def _first_rows(layout: TableLayout, failures: list[InputError]) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(islice(layout.rows(), limits.MAX_ROWS_ABOVE_HEADER + _ROWS_SAMPLED))
    except InputError as error:  # perhaps only the wrong separator; else it comes up again
        failures.append(error)
    return rows


def _candidates(
    name: str, layout: TableLayout, rows: list[list[str]], options: ReadOptions
) -> Iterator[tuple[int, HeaderRow]]:
    for number, row in enumerate(rows[: limits.MAX_ROWS_ABOVE_HEADER], 1):
        if score := header_score(name, row[: limits.MAX_COLUMNS], options):
            header = HeaderRow.at(layout, rows, number)
            # Any line of prose splits at its spaces, and may hold a word such as "onset".
            if not layout.last_resort or header.is_square or score >= max(2, len(row) / 2):
                yield score, header


def find_header(name: str, source: Source, options: ReadOptions) -> HeaderRow:
    """The layout and row that name the most fields, and have data under them."""
    found: list[tuple[int, HeaderRow]] = []
    failures: list[InputError] = []
    for layout in source.layouts:
        if not (layout.last_resort and any(score > 1 for score, _ in found)):
            candidates = _candidates(name, layout, _first_rows(layout, failures), options)
            found += filter(None, [max(candidates, key=lambda each: each[0], default=None)])
    several_sheets = sum(bool(layout.sheet) for layout in source.layouts) > 1
    likeliest = _likeliest_row(source, options) if several_sheets or not found else None
    if several_sheets and likeliest and likeliest.has_data(options):
        with_data = [each for each in found if each[1].has_data(options)]
        found = with_data or [each for each in found if each[0] > 1]
    if not found:
        if len(failures) == len(source.layouts) > 0:
            raise failures[0]
        raise _no_header(name, source, likeliest, options)
    sheets = [quote(row.layout.sheet) for score, row in found if row.layout.sheet and score > 1]
    if len(sheets) > 1:
        how = "choose one with --sheet" if name == "people" else "keep only one"
        raise InputError(f"{source.name}: sheets {', '.join(sheets)} could each be {name}; {how}")
    _, header = max(
        found, key=lambda each: (each[0], not each[1].layout.last_resort, len(each[1].cells))
    )
    if len(header.cells) > limits.MAX_COLUMNS:
        raise InputError(f"{source.name}: more than the limit of {limits.MAX_COLUMNS:,} columns")
    return header


def _likeliest_row(source: Source, options: ReadOptions) -> HeaderRow | None:
    """Whatever its headers mean: the first of the widest rows, with data under it if any has."""
    widest = []
    for layout in source.layouts:
        with suppress(ValueError):  # it has no rows
            rows = _first_rows(layout, [])
            widths = [sum(bool(cell.strip()) for cell in row) for row in rows[:_ROWS_SEARCHED]]
            header = HeaderRow.at(layout, rows, widths.index(max(widths)) + 1)
            if not layout.last_resort or header.is_square:
                widest.append(((header.has_data(options), max(widths)), header))
    return max(widest, key=lambda each: each[0])[1] if widest else None


def _no_header(
    name: str, source: Source, row: HeaderRow | None, options: ReadOptions
) -> InputError:
    columns = dict(zip(row.headers, row.samples(options), strict=False)) if row else {}
    listed = ", ".join(map(quote, [*filter(None, columns)][:40])) or "nothing"
    return InputError(
        f"{source.name_of(row.layout) if row else source.name}, row {row.number if row else 1}: "
        f"no header for {name} was recognised in the first {limits.MAX_ROWS_ABOVE_HEADER} rows; "
        f"the likeliest row has {listed}. {likeliest_options(name, columns)}"
    )
