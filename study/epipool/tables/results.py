"""Cells as test results: words, signs and Ct values."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, UNKNOWN, YES
from epipool.tables.column import CellError, Column
from epipool.tables.options import ReadOptions
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote, spellings
from epipool.tables.values import NO_WORDS, YES_WORDS, Numbers, is_number
from epipool_models.findings import Finding
from epipool_models.text import fold

_POSITIVE = YES_WORDS | spellings("positive|pos|p|+|+ve|detected|reactive|positiv|positif|positivo")
_NEGATIVE = NO_WORDS | spellings(
    "negative|neg|-ve|not detected|undetected|non-reactive|nonreactive|non reactive|not reactive|"
    "negativ|négatif|negatif|negativo"
)
_NO_RESULT = spellings(
    "inconclusive|indeterminate|equivocal|invalid|void|pending|not done|not tested|failed|unclear"
)
_MINUS_SIGNS = spellings("-|\u2013")
_NO_SIGNAL = spellings("undetermined|undet|nd|n.d.|no ct|no cq|no amp|no amplification|inf|bld")
_BEYOND = {">": NO, "≥": NO, "<": YES, "≤": YES}
_USUAL_CYCLES, _MOST_CYCLES = 40, 60
_NO_SIGNAL_CODES = (99, 100, 999)


def _is_ct(word: str) -> bool:
    return is_number(word.lstrip("<>≤≥= ")) and word not in _POSITIVE | _NEGATIVE


def _from_ct(word: str, numbers: Numbers, limit: float | None) -> int:
    if limit is None:
        raise CellError("looks like a Ct value; say which are positive with --ct-below N")
    cycles, bound = numbers.read(word.lstrip("<>≤≥= ")), _BEYOND.get(word[0])
    if not (0 <= cycles <= _MOST_CYCLES or cycles in _NO_SIGNAL_CODES):
        raise CellError(f"is not a Ct value, which lies from 0 to {_MOST_CYCLES}")
    if bound == YES and word[0] == "<" and cycles == limit:
        return YES
    result = YES if 0 < cycles < limit else NO
    if bound not in (None, result):
        raise CellError(f"could lie on either side of --ct-below {limit:g}")
    return result


def _read(table: Table, column: Column, options: ReadOptions) -> NDArray[np.int8]:
    words, numbers = set(map(fold, column.cells)), Numbers(table, column.cells, options)
    has_cts = any(map(_is_ct, words))

    def result(cell: str) -> int:
        word = fold(cell)
        if word in _MINUS_SIGNS and word not in options.missing:
            if "+" in words or not words & _NEGATIVE:
                if has_cts or (words & (_POSITIVE - {"+"}) and "+" not in words):
                    raise CellError("could be negative or blank; write negative, or --missing=-")
                return NO
            return UNKNOWN
        if is_blank(word, options) or word in _NO_RESULT:
            return UNKNOWN
        if (word := word.replace("_", " ")) in _POSITIVE or word in _NEGATIVE:
            return YES if word in _POSITIVE else NO
        if _is_ct(word):
            return _from_ct(word, numbers, options.ct_below)
        if has_cts and word in _NO_SIGNAL:
            return NO
        raise CellError("is not positive or negative; if it means no result, name it in --missing")

    results = np.array(column.parse(result), np.int8)[column.codes]
    if has_cts:
        header = quote(column.header)
        table.note(f"in {header}, a Ct under {options.ct_below:g} is positive, and 0 is no signal")
        silent = (w for w in words if w in _NEGATIVE | _NO_SIGNAL or w[:1] in (">", "≥"))
        highest = max(numbers.read(w.lstrip("<>≤≥= ")) for w in words if _is_ct(w))
        if any(is_blank(w, options) for w in words) and not any(silent) and highest < _USUAL_CYCLES:
            table.findings.append(
                Finding(
                    "blank_results",
                    f"{header} has blanks, which were left out, and no test without a signal.",
                    "If the blanks are the negatives, write negative in them.",
                )
            )
    return results


def read_results(
    table: Table, names: list[str], options: ReadOptions
) -> dict[str, NDArray[np.int8]]:
    """For each column: YES for a positive test, NO for a negative, UNKNOWN for no result."""
    columns = {name: table.columns[name] for name in names}
    cells = (fold(cell) for column in columns.values() for cell in column.cells)
    if options.ct_below is not None and not any(map(_is_ct, cells)):
        raise InputError(
            f"{table.file}: --ct-below was given, but no result is a Ct value; name their column "
            "with --column result=HEADER"
        )
    return {name: _read(table, column, options) for name, column in columns.items()}
