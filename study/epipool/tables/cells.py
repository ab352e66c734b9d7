"""What a column's first cells look like. That settles what its header alone leaves open."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from epipool.tables.column import CellError
from epipool.tables.dates import parse_clock, parse_date
from epipool.tables.units import UNIT_WORDS, duration_parts

Cells = Sequence[str]  # folded, and without blanks


def _mostly(cells: Cells, test: Callable[[str], object]) -> bool:
    passed = 0
    for cell in cells:
        with suppress(CellError):
            passed += bool(test(cell))
    return passed > len(cells) / 2


def are_dates(cells: Cells) -> bool:
    return _mostly(cells, lambda cell: parse_date(cell, year=2000))


def are_amounts(cells: Cells) -> bool:
    """Numbers, with or without a unit, that are more than the 0 and 1 of a yes-or-no column."""
    numbers = _mostly(cells, lambda c: re.fullmatch(r"[-+]?[\d.,]+", duration_parts(c)[0][0]))
    return numbers and not {*cells} <= {"0", "1", "0.0", "1.0"}


def are_clocks(cells: Cells) -> bool:
    """Times of day that could be nothing else, such as 19:00 or 7 pm."""
    mistyped = re.compile(r"\d\d?:\d\d|midnight")
    return _mostly(cells, lambda cell: mistyped.fullmatch(cell) or parse_clock(cell) is not None)


def bare_clocks(cells: Cells) -> str | None:
    """How a column of plain numbers gives times of day, if it can be only that."""
    forms = {
        "fractions of a day": r"0|0?[.,]\d+(e-\d+|e0)?",
        "hours and minutes": r"([01]?\d|2[0-4])[.,][0-5]\d",
        "four digits": r"(([01]?\d|2[0-4])?[0-5])?\d(\.0)?",
    }
    numbers = [cell for cell in cells if re.fullmatch(r"[-\d.,e]+", cell)]
    for form, pattern in forms.items():
        fits = numbers and all(re.fullmatch(pattern, cell) for cell in numbers)
        if fits and (form != "four digits" or max(len(n.removesuffix(".0")) for n in numbers) > 2):
            return form
    return None


def are_units(cells: Cells) -> bool:
    return bool(cells) and all(cell in UNIT_WORDS for cell in cells)
