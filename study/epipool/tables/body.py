"""The rows under a header, without blank rows, units, totals, footnotes and repeated headers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from epipool.errors import InputError
from epipool.tables.sources import TableLayout
from epipool_models.text import fold, tidy

_ROWS_AT_ONCE = 256
_MOST_FOOTER_ROWS = 20
_TOTAL = re.compile(r"(grand )?(totals?|sum|gesamt|summe):?")
_FOOTNOTE = re.compile(r"```|[#*]|(notes?|sources?|exported|generated)\b|\(\d+ rows?\b")
_UNIT = re.compile(
    r"[(\[][^\d]*[)\]]|date|text|units?|number|count|y(es)?/no?|[dmy]+([-/.][dmy]+){2}|hh:mm|"
    r"(in )?(minutes|mins?|hours?|hrs?|h|days?|weeks?|months?|years?)"
)
_NOTHING = " \t\r\n\xa0\x00\x1a"

Block = tuple[list[int], list[list[str]]]  # row numbers, and the rows


@dataclass
class Body:
    file: str
    layout: TableLayout
    header_row: int
    header: list[str]
    furniture: list[int] = field(default_factory=list)  # rows with text but no data
    short: list[int] = field(default_factory=list)  # rows with fewer cells than the header
    units: dict[int, str] = field(default_factory=dict)  # by column, from a row under the header

    def blocks(self) -> Iterator[Block]:
        """The data, a few rows at a time, each at least as wide as the header."""
        numbers: list[int] = []
        rows: list[list[str]] = []
        at_top = True
        for more_numbers, more_rows in self._filled_blocks():
            numbers += more_numbers
            rows += more_rows
            while at_top and rows and _is_units(rows[0]):
                self.furniture.append(numbers.pop(0))
                self.units |= {at: cell for at, cell in enumerate(rows.pop(0)) if cell.strip()}
            at_top = at_top and not rows
            # The latest rows are held back, as they may turn out to be a footer.
            ready = max(len(rows) - _MOST_FOOTER_ROWS, 0)
            yield self._squared(numbers[:ready], rows[:ready])
            del numbers[:ready], rows[:ready]
        while rows and _is_footer(rows[-1], len(self.header)):
            self.furniture.append(numbers.pop())
            rows.pop()
        yield self._squared(numbers, rows)

    def _filled_blocks(self) -> Iterator[Block]:
        remaining = islice(self.layout.rows(), self.header_row, None)
        first = self.header_row + 1
        while rows := list(islice(remaining, _ROWS_AT_ONCE)):
            kept = [i for i, text in enumerate(map("".join, rows)) if text.strip(_NOTHING)]
            if self.header in rows:
                self.furniture += [first + i for i in kept if rows[i] == self.header]
                kept = [i for i in kept if rows[i] != self.header]
            yield [first + i for i in kept], [rows[i] for i in kept]
            first += len(rows)

    def _squared(self, numbers: list[int], rows: list[list[str]]) -> Block:
        width = len(self.header)
        if set(map(len, rows)) <= {width}:
            return numbers, rows
        if self.layout.sheet is None:  # in a workbook, a cell cannot slip into the wrong column
            for number, row in zip(numbers, rows, strict=True):
                if len(row) < width:
                    self.short.append(number)
                elif "".join(row[width:]).strip(_NOTHING):
                    raise InputError(
                        f"{self.file}, row {number}: {len(row)} cells under {width} headers; "
                        "a cell that holds the separator needs quotation marks"
                    )
        return numbers, [row + [""] * (width - len(row)) for row in rows]


def _filled(row: list[str]) -> list[str]:
    return [text for cell in row if (text := fold(tidy(cell)))]


def _is_units(row: list[str]) -> bool:
    cells = _filled(row)
    is_dashes = all(re.fullmatch("[-:=\u2013\u2014]+", cell) for cell in cells)
    return (is_dashes or any(map(_UNIT.fullmatch, cells))) and not re.search(r"\d", "".join(cells))


def _is_footer(row: list[str], width: int) -> bool:
    first, *rest = _filled(row) or [""]
    if _TOTAL.fullmatch(first):
        return all(re.fullmatch(r"[-\d.,% ]+", cell) and "-" not in cell[1:] for cell in rest)
    # "#12" alone is a person with nothing to report; a footnote has words.
    is_text = first.startswith("```") or " " in first
    return not rest and width > 1 and is_text and _FOOTNOTE.match(first) is not None
