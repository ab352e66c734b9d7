"""A pandas DataFrame as rows of text, so that it is read just as its file would be."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np

from epipool.errors import InputError
from epipool.tables.sources import Source, TableLayout
from epipool.tables.text import number_text


def _text(value: Any) -> str:
    if isinstance(value, datetime):
        return str(value.date() if value.time() == time() else value)
    if isinstance(value, timedelta):
        return f"{number_text(value / timedelta(days=1))} days"
    return number_text(float(value)) if isinstance(value, float | np.floating) else str(value)


def frame_source(name: str, frame: Any) -> Source:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} must be a path or a DataFrame, not {type(frame).__name__}")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for _, column in frame.items():
        try:
            codes, distinct = pd.factorize(column)  # a missing value's code is -1
        except TypeError:  # lists and the like have no hash
            codes, distinct = pd.factorize(column.map(_text, na_action="ignore"))
        columns.append(np.array([*map(_text, distinct), ""], object)[codes])

    def rows() -> Iterator[list[str]]:
        yield [str(header) for header in frame.columns]
        yield from map(list, zip(*columns, strict=True))

    return Source(name, [TableLayout("a DataFrame", rows)])
