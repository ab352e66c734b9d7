"""Read a study from the files that people really have. See docs/study-files.md."""

from typing import TYPE_CHECKING

from epipool.tables.options import ReadOptions

if TYPE_CHECKING:
    from os import PathLike

    from epipool.records import Study

__all__ = ["ReadOptions", "read_study"]

_DEFAULTS = ReadOptions()


def read_study(path: "str | PathLike[str]", options: ReadOptions = _DEFAULTS) -> "Study":
    """Read one table of cases, a workbook, or a folder of people, tests and contacts.

    Raises `InputError`, naming the file and row, for anything unreadable or ambiguous. Rows that
    can be read but not used are left out and listed in `Study.skipped`.
    """
    # Imported here so that building the command line does not load NumPy.
    from pathlib import Path

    from epipool.tables.assemble import assemble_study
    from epipool.tables.sources import find_sources

    readings: list[str] = []
    return assemble_study(find_sources(Path(path), options, readings), readings, options)
