"""Find a study's files, and open each as rows of text."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import islice
from pathlib import Path

from epipool.errors import InputError
from epipool.tables import limits
from epipool.tables.options import ReadOptions
from epipool.tables.text import choose_encoding, quote
from epipool_models.text import fold

_TABLE_FILE = re.compile(r"(?P<stem>[^.~].*?)\.(csv|tsv|tab|txt|xlsx|xlsm|xls|ods)(\.gz)?", re.I)
_TABLE_NAMES = {
    **dict.fromkeys(["cases", "linelist", "line_list", "line list", "persons"], "cases"),
    "people": "people",
    **dict.fromkeys(["tests", "test"], "tests"),
    **dict.fromkeys(["contacts", "contact"], "contacts"),
}
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_ROWS_FOR_NAMES = 200


@dataclass(frozen=True)
class TableLayout:
    """One way to read a file as rows: a sheet of a workbook, or text with one separator."""

    description: str
    rows: Callable[[], Iterator[list[str]]]
    sheet: str | None = None
    last_resort: bool = False
    epoch: date = date(1899, 12, 30)  # that a spreadsheet's serial dates count from


@dataclass(frozen=True)
class Source:
    name: str
    layouts: list[TableLayout]
    line_count: int = 0  # of a text file, known before it is parsed

    def name_of(self, layout: TableLayout) -> str:
        """For messages, with the sheet if there is a choice of them."""
        several = layout.sheet is not None and len(self.layouts) > 1
        return f"{self.name} [{layout.sheet}]" if several else self.name


def find_sources(path: Path, options: ReadOptions, readings: list[str]) -> dict[str, Source]:
    """Table name -> where to read it. There is always a `people`."""
    try:
        files = _folder_files(path, readings) if path.is_dir() else {"people": path}
        sources = {table: open_source(file, options) for table, file in files.items()}
        if not path.is_dir() and _TABLE_NAMES.get(_stem(path)) == "people":
            beside = (file for file in sorted(path.parent.iterdir()) if file.is_file())
            for file in beside:
                if _TABLE_NAMES.get(_stem(file)) in ("tests", "contacts"):
                    readings.append(f"{file.name} was not read: give the folder to include it.")
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}") from None
    return _split_workbook(sources, options)


def _stem(file: Path) -> str:
    match = _TABLE_FILE.fullmatch(file.name)
    return fold(match["stem"]) if match else ""


def _folder_files(folder: Path, readings: list[str]) -> dict[str, Path]:
    tables = [file for file in sorted(folder.iterdir()) if _stem(file) and not file.is_dir()]
    files: dict[str, Path] = {}
    for file in tables:
        if table := _TABLE_NAMES.get(_stem(file)):
            if table in files:
                raise InputError(
                    f"{folder}: {files[table].name} and {file.name} are both {table}; keep one"
                )
            files[table] = file
    if "cases" in files:
        files.setdefault("people", files.pop("cases"))
    others = [file for file in tables if file not in files.values()]
    if list(files) == ["tests"] and not others:
        return {"people": files["tests"]}  # a lone table, which may be counts of tests
    if "people" not in files:
        others = [file for file in others if not file.name.lower().endswith(".txt")] or others
        if len(others) != 1:
            found = ", ".join(file.name for file in tables[:10]) or "no CSV, TSV or xlsx file"
            raise InputError(f"{folder}: no table named people or cases; found {found}")
        files["people"] = others.pop()
    for file in others:
        _refuse_near_miss(f"{folder}: {file.name}", _stem(file), set(files))
    if others:
        readings.append(f"Files not read: {', '.join(file.name for file in others)}.")
    return files


def _refuse_near_miss(place: str, name: str, found: set[str]) -> None:
    # Passing over "contacts (1).csv" would turn a whole town into a list of cases.
    for table in ("tests", "contacts"):
        if table not in found and re.search(rf"(?<![a-z]){table[:-1]}", name):
            raise InputError(f"{place} looks like the {table}; name it {table}, or move it away")


def _split_workbook(sources: dict[str, Source], options: ReadOptions) -> dict[str, Source]:
    """Give each table its own sheet where the sheets are named for the tables."""
    book = sources["people"]
    sheets = {fold(layout.sheet): layout for layout in book.layouts if layout.sheet is not None}
    chosen: dict[str, TableLayout] = {}
    for title, layout in sheets.items():
        if len(sheets) > 1 and (table := _TABLE_NAMES.get(title)):
            chosen.setdefault(table, layout)
    if "cases" in chosen:
        chosen.setdefault("people", chosen.pop("cases"))
    if options.sheet is not None:
        if fold(options.sheet) not in sheets:
            titles = ", ".join(quote(layout.sheet or "") for layout in sheets.values()) or "none"
            raise InputError(f"{book.name}: no sheet {quote(options.sheet)}; it has {titles}")
        people = sheets[fold(options.sheet)]
        chosen = {table: sheet for table, sheet in chosen.items() if sheet is not people}
        chosen["people"] = people
    if chosen:
        rest = [layout for layout in book.layouts if layout not in chosen.values()]
        sources["people"] = Source(book.name, rest)
        if "people" in chosen:
            for layout in rest:
                place = f"{book.name}: sheet {quote(layout.sheet or '')}"
                _refuse_near_miss(place, fold(layout.sheet or ""), {*sources, *chosen})
    for table, layout in chosen.items():
        if table == "people" or table not in sources:
            sources[table] = Source(f"{book.name} [{layout.sheet}]", [layout])
    return sources


def open_source(file: Path, options: ReadOptions) -> Source:
    """What a file is comes from its first bytes, not from its name."""
    name = file.name
    try:
        data = _unpacked(file)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}") from None
    if data.startswith(b"PK\x03\x04"):
        from epipool.tables.workbook import open_sheets

        sheets, epoch = open_sheets(name, data)
        return Source(
            name,
            [TableLayout(f"sheet {quote(t)}", rows, t, epoch=epoch) for t, rows in sheets.items()],
        )
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: an old (.xls) or locked workbook; save it as xlsx or CSV")
    if not data[:4096].strip(b" \t\r\n\xef\xbb\xbf") and len(data) <= 4096:
        raise InputError(f"{name}: the file is empty")
    if options.separator is not None and (
        len(options.separator) != 1 or options.separator in '"\r\n'
    ):
        raise InputError(f"--separator {options.separator!r} must be one character, or 'tab'")
    encoding = choose_encoding(name, data, options.encoding)
    quoted = b'"' in data[:8]
    layouts = [
        TableLayout(
            f"{encoding.removesuffix('-sig').upper()} text separated by "
            + _SEPARATORS.get(separator, repr(separator)),
            partial(
                _with_row_names,
                partial(_text_rows, name, data, encoding, separator),
                separator,
                quoted,
            ),
            last_resort=separator == " ",
        )
        for separator in options.separator or _SEPARATORS
    ]
    return Source(name, layouts, max(data.count(b"\n"), data.count(b"\r")))


def _unpacked(file: Path) -> bytes:
    too_large = InputError(
        f"{file.name}: larger than the limit of {limits.MAX_TEXT_BYTES // 2**20:,} MB, unpacked"
    )
    if file.stat().st_size > limits.MAX_TEXT_BYTES:
        raise too_large
    with file.open("rb") as stream:
        data = _read_at_most(stream, limits.MAX_TEXT_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), limits.MAX_TEXT_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{file.name}: a damaged or incomplete gzip file ({error})") from None
    if len(data) > limits.MAX_TEXT_BYTES:
        raise too_large
    return data


def _read_at_most(stream: io.BufferedIOBase, size: int) -> bytes:
    gathered = io.BytesIO()
    while chunk := stream.read(min(2**22, size - gathered.tell())):
        gathered.write(chunk)
    return gathered.getvalue()


def _with_row_names(
    rows: Callable[[], Iterator[list[str]]], separator: str, quoted: bool
) -> Iterator[list[str]]:
    """R's write.table starts each row with its name, and gives that column no header."""
    first: list[list[str]] = []
    with suppress(InputError):  # it comes up again below
        first.extend(islice(filter(None, rows()), _ROWS_FOR_NAMES))
    header, *body = first or [[]]
    named = (
        {*map(len, body)} == {len(header) + 1}
        and len({row[0] for row in body}) == len(body)
        and any(row[-1] for row in body)
    )
    if not quoted:  # then only R's own numbering tells them from a stray cell or a decimal comma
        numbered = all(row[0] == str(number) for number, row in enumerate(body, 1))
        named = named and numbered and len(header) > 1 and separator != ","
    found = rows()
    for row in found:
        yield ["", *row] if named and row else row
        if row:
            break
    yield from found


def _text_rows(name: str, data: bytes, encoding: str, separator: str) -> Iterator[list[str]]:
    # Bytes that are not UTF-8 are kept: they matter only if they fall in a column that is used.
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    rows_read = 0
    with io.TextIOWrapper(io.BytesIO(data), encoding, errors, newline="") as lines:
        try:
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
                rows_read += 1
                # Spaces at the end of a line begin no cell.
                yield row[:-1] if separator == " " and row[-1:] == [""] else row
        except csv.Error as error:
            raise InputError(
                f"{name}, row {rows_read + 1}: a quotation mark is misplaced or never closed, "
                f"or a cell is too long ({error})"
            ) from None
        except UnicodeError:
            raise InputError(
                f"{name}: the text after row {rows_read} is not {encoding}; "
                "name its encoding with --encoding"
            ) from None
