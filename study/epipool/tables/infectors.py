"""A line list that names each case's infector, as transmission pairs."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.tables.column import list_rows
from epipool.tables.ids import NOBODY, UNKNOWN_ID, Register
from epipool.tables.options import ReadOptions
from epipool.tables.spellings import columns_of
from epipool.tables.table import Table
from epipool.tables.text import quote
from epipool_models.curves import Floats


def check_infectors(table: Table, options: ReadOptions) -> None:
    """Forget a column of infectors that names nobody in the list, if the list can do without."""
    if (column := table.columns.get("infector_id")) is None:
        return
    if "id" not in table.columns:
        cause = f"no column has the ids that {quote(column.header)} refers to; name it with "
        cause += "--column id=HEADER"
    elif (infectors(table, options) >= 0).any():
        return
    else:
        cause = f"{quote(column.header)} holds no id from {quote(table.columns['id'].header)}"
    if not table.columns.keys() & {*columns_of("exposure"), "household"}:
        raise InputError(f"{table.file}: {cause}")
    table.note(f"infectors are not used, as {cause}")
    del table.columns["infector_id"]


def infectors(table: Table, options: ReadOptions) -> NDArray[np.int64]:
    """The row of each row's infector, as `Register.rows_of` gives it."""
    ids = table.columns["id"]
    names = [ids.cells[code] or f"\0{row}" for row, code in enumerate(ids.codes.tolist())]
    return Register(table.file, names, options).rows_of(table, "infector_id", must_exist=False)


def infectors_onsets(table: Table, exposure: Floats, onset: Floats, options: ReadOptions) -> Floats:
    """`(rows, 2)`. A row without one is a plain case if it has an exposure, and else is left out.

    The infector's exposure is not carried over: their own row counts it, once.
    """
    source = infectors(table, options)
    named, rows = source >= 0, np.arange(len(source))
    found = np.where(named[:, None], onset[source], np.nan)
    reasons = {
        "no infector is named": source == NOBODY,
        "the infector is not one id from the list": source == UNKNOWN_ID,
        "the case is named as its own infector": source == rows,
        "two cases are named as each other's infector": named & (source[source] == rows),
        "the infector has no usable onset": ~(found[:, 0] <= found[:, 1]),
    }
    unpaired, exposed = np.zeros(len(rows), np.bool_), ~np.isnan(exposure).all(axis=1)
    for reason, rows_with_it in reasons.items():
        table.skip(rows_with_it & ~exposed, reason)
        if len(plain := table.rows[rows_with_it & ~unpaired & table.kept]):
            table.note(f"{reason} in {list_rows(plain)}, so only exposure and onset are used there")
        unpaired |= rows_with_it
    table.note("each case is paired with the onset of its infector")
    return np.where(unpaired[:, None], np.nan, found)
