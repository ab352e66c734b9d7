"""Cells as numbers and answers."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from epipool.records import NO, UNKNOWN, YES
from epipool.tables.column import CellError
from epipool.tables.options import ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import is_blank, spellings
from epipool_models.text import fold

YES_WORDS = spellings("yes|y|true|t|1|1.0|1,0|ja|oui|si|sí|sim|wahr|vrai|verdadero|✓")
NO_WORDS = spellings("no|n|false|f|0|0.0|0,0|nein|nee|non|não|falsch|faux|falso")
_OWN_WORDS = {
    "index_case": (
        spellings("index case|index|primary|primary case"),
        spellings("not index case|contact|household contact|secondary|secondary case"),
    )
}

_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<group>[ ',.])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d+)?", re.ASCII
)


def is_number(word: str) -> bool:
    return bool(_PLAIN.fullmatch(word) or _GROUPED.fullmatch(word))


class Numbers:
    """Reads one table's numbers. 1,234 is read only if the others show which mark is decimal."""

    def __init__(self, table: Table, cells: Iterable[str], options: ReadOptions) -> None:
        self._table = table
        self._stated = options.decimal
        words = map(fold, cells)
        self._shown = {_decimal_mark(word) for word in words if is_number(word)} - {None}

    def read(self, word: str) -> float:
        if not is_number(word):
            raise CellError("is not a number")
        mark = _decimal_mark(word)
        if self._stated and mark not in (None, self._stated):
            raise CellError(f"does not use {self._stated!r} as its decimal mark")
        mark = mark or self._stated
        if mark is None and _PLAIN.fullmatch(word) and not word.lstrip("+-").isdigit():
            if "," in word and self._shown == {","}:
                mark = ","
            elif "." in word and "," not in self._shown:
                mark = "."
            elif "," in word or "." in word:
                raise CellError(
                    "could hold a decimal or a thousands mark; "
                    "say which is decimal with --decimal comma or --decimal point"
                )
        if mark == "," and "," in word:
            self._table.note("the comma is the decimal mark")
        for other in {" ", "'", ",", "."} - {mark}:
            word = word.replace(other, "")
        number = float(word.replace(",", "."))
        if not math.isfinite(number):
            raise CellError("is too large")
        return number

    def read_whole(self, word: str) -> float:
        """Where only whole numbers belong, 1,234 and 1.234 are thousands. 1.000 could be either."""
        if _GROUPED.fullmatch(word) and _PLAIN.fullmatch(word):
            mark = word[-4]
            if mark not in {self._stated, *self._shown}:
                if word.endswith(".000") and not self._stated:
                    raise CellError("could be thousands; say --decimal point or --decimal comma")
                return float(word.replace(mark, ""))
        return self.read(word)


def _decimal_mark(word: str) -> str | None:
    """The mark that this number alone proves to be decimal."""
    grouped = _GROUPED.fullmatch(word)
    if grouped and _PLAIN.fullmatch(word):
        return None
    if grouped and grouped["group"] in ",.":
        return "," if grouped["group"] == "." else "."
    return next((mark for mark in ",." if mark in word), None)


def read_answers(table: Table, name: str, options: ReadOptions) -> NDArray[np.int8]:
    """YES, NO or UNKNOWN for each row; UNKNOWN throughout if there is no such column."""

    yes, no = _OWN_WORDS.get(name, ({name}, {f"not {name}", f"un{name}"}))

    def answer(cell: str) -> int:
        word = fold(cell)
        if is_blank(word, options):
            return UNKNOWN
        if word in YES_WORDS or word in yes:
            return YES
        if word in NO_WORDS or word in no:
            return NO
        code = "; name the index cases' code with --index-case COLUMN=VALUE"
        raise CellError("is not yes, no or blank" + code * (name == "index_case"))

    if (column := table.columns.get(name)) is None:
        return np.full(len(table.rows), UNKNOWN, np.int8)
    return np.array(column.parse(answer), np.int8)[column.codes]
