"""The sheets of an xlsx workbook as rows of text, so that one parser serves every format."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import islice
from typing import Any

from openpyxl import load_workbook

from epipool.errors import InputError
from epipool.tables import limits
from epipool.tables.text import number_text

UNCALCULATED = "#FORMULA-WITH-NO-SAVED-VALUE"
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
_ROWS_AT_ONCE = 200


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            yield
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything in openpyxl
        raise InputError(
            f"{name}: not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None


def open_sheets(
    name: str, data: bytes
) -> tuple[dict[str, Callable[[], Iterator[list[str]]]], date]:
    """Sheet title -> a function that gives its rows; and the day that its serials count from."""
    with _guarded(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{name}: larger than the limit of {limits.MAX_WORKBOOK_BYTES // 2**20} MB for an "
                "unpacked workbook; save its tables as CSV"
            )
        values = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = (member for member in archive.namelist() if "worksheets/" in member)
        has_formulas = any(_FORMULA.search(archive.read(member)) for member in sheets)
        formulas = load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
        titled: dict[str, Callable[[], Iterator[list[str]]]] = {
            sheet.title: partial(_rows, name, sheet, formulas[sheet.title] if formulas else None)
            for sheet in values.worksheets
        }
        return titled, values.epoch.date()


def _rows(name: str, values: Any, formulas: Any) -> Iterator[list[str]]:
    rows = _cells(values)
    pairs = zip(rows, _cells(formulas), strict=True) if formulas else ((r, r) for r in rows)
    while True:
        with _guarded(name):
            texts = [list(map(_text, *pair)) for pair in islice(pairs, _ROWS_AT_ONCE)]
        if not texts:
            return
        yield from texts


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
    yield from sheet.iter_rows()


def _text(cell: Any, as_written: Any) -> str:
    value = cell.value
    if value is None:
        return UNCALCULATED if as_written.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, datetime):
        value = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        shows_time = "h" in re.sub(r'"[^"]*"|\[[^]]*]', "", cell.number_format).lower()
        return str(value if shows_time or value.time() != time() else value.date())
    return number_text(value) if isinstance(value, float) else str(value)
