"""The columns that `--covariate` names."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.tables.column import CellError, Column
from epipool.tables.delays import refuse_placeholders
from epipool.tables.options import ReadOptions
from epipool.tables.selection import BLANK, MOST_STRATA, as_mostly_written, label
from epipool.tables.table import Table
from epipool.tables.text import is_blank, quote
from epipool.tables.values import Numbers, is_number
from epipool_models.text import fold


def _numbers(table: Table, column: Column, options: ReadOptions) -> NDArray[np.float64]:
    numbers = Numbers(table, column.cells, options)

    def number(cell: str) -> float:
        if is_blank(word := fold(cell), options):
            return np.nan
        if not is_number(word):
            raise CellError("is not a number, as the rest are; if it means blank, add --missing")
        return numbers.read(word)

    values = np.array(column.parse(number), float)[column.codes]
    refuse_placeholders([(column, values)])
    return values


def read_covariates(table: Table, options: ReadOptions) -> NDArray[np.object_]:
    """`(rows, covariates)`: numbers, or text for categories. A row that lacks one is left out."""
    found = np.empty((len(table.rows), len(options.covariates)), object)
    for at, name in enumerate(options.covariates):
        column = label(table, name, "--covariate")
        header = quote(column.header)
        words = {word for word in map(fold, column.cells) if not is_blank(word, options)}
        # Doses of 0, 1, 2 and "3+" are categories, but one "90+" among ages does not make them so.
        figures = sum(map(is_number, words))
        if figures == len(words) or figures > max(len(words) / 2, 8):
            found[:, at] = values = _numbers(table, column, options)
            table.skip(np.isnan(values), f"no value of {header}")
            table.note(f"{header} is a number, so its effect is for each unit of it")
        elif len(words) <= MOST_STRATA:
            found[:, at] = as_mostly_written(column, options)
            table.skip(found[:, at] == BLANK, f"no value of {header}")
        else:
            raise InputError(
                f"{table.file}: {header} has {len(words):,} values, and --covariate takes numbers "
                f"or up to {MOST_STRATA} categories; group them in a column of their own"
            )
    return found
