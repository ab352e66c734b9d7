"""One table: its header found, its furniture dropped, and each used column's distinct cells."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import count
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import SkippedRow
from epipool.tables import limits
from epipool.tables.body import Body
from epipool.tables.column import CellError, Column, list_rows
from epipool.tables.dates import parse_clock
from epipool.tables.header_row import find_header
from epipool.tables.headers import check_required, match_columns
from epipool.tables.options import ReadOptions
from epipool.tables.sources import Source
from epipool.tables.spellings import CLOCK, DELAYS, columns_of
from epipool.tables.suggestions import Unread, index_code, likeliest_options, passed_over
from epipool.tables.text import as_western, counted, has_undecoded_bytes, is_blank, quote
from epipool.tables.units import unit_in, unit_in_title
from epipool_models.findings import Finding
from epipool_models.text import fold, tidy


@dataclass
class Table:
    file: str
    epoch: date
    headers: list[str]
    columns: dict[str, Column]
    rows: NDArray[np.int64]
    readings: list[str]
    kept: NDArray[np.bool_]
    skipped: list[SkippedRow] = field(default_factory=list)
    labels: dict[str, Column] = field(default_factory=dict)  # those of `ReadOptions.labels`
    findings: list[Finding] = field(default_factory=list)
    advice: str = ""  # for when too little was understood
    index_code: str = ""  # the likeliest argument of --index-case
    title_unit: str | None = None  # that the text above the header speaks of
    units: set[str] = field(default_factory=set)  # in which its numbers were read

    def choose(self, rows: NDArray[np.bool_]) -> None:
        """Forget the other rows, before any of their cells is parsed."""
        self.rows, self.kept = self.rows[rows], self.kept[rows]
        for columns in (self.columns, self.labels):
            columns.update({name: column.chosen(rows) for name, column in columns.items()})

    def note(self, sentence: str) -> None:
        if (reading := f"{self.file}: {sentence}.") not in self.readings:
            self.readings.append(reading)

    def unit_of(self, column: Column, beside: Iterable[str | None], options: ReadOptions) -> str:
        """Of a column's bare numbers, given the units `beside` it. The readings say which."""
        header = quote(column.header)
        if unit := column.unit or options.unit:
            self.note(f"{header} is in {unit}, as {'the file' if column.unit else '--unit'} says")
        else:
            hints = {self.title_unit, *beside} - {None, "days"}
            if re.search(r"[(\[]min[)\]]", header) and "delay_max" not in self.columns:
                hints.add("minutes")
            for hint in hints:
                raise InputError(
                    f"{self.file}: {header} has no unit, and the file also speaks of {hint}; say "
                    f"which it is in with --unit, or in its header"
                )
            self.note("numbers with no unit are taken to be days; if they are not, add --unit")
        self.units.add(unit or "days")
        return unit or "days"

    def skip(self, unusable: NDArray[np.bool_], reason: str) -> None:
        """Leave rows out. Each is listed once, with the first reason found."""
        rows = self.rows[unusable & self.kept].tolist()
        self.skipped += [SkippedRow(self.file, row, reason) for row in rows]
        self.kept &= ~unusable


def fields_in(name: str, source: Source, options: ReadOptions) -> set[str]:
    """Those that the source would give as this table."""
    try:
        row = find_header(name, source, options)
        return set(match_columns(name, source.name, row.headers, row.samples(options), options))
    except InputError:  # it comes up again if the source is read as this table
        return set()


def _label_positions(
    headers: list[str], fields: dict[str, int], options: ReadOptions
) -> dict[str, int]:
    """A column goes by its header, or by the field that it is read as."""
    known = fields | {fold(header): at for at, header in reversed(list(enumerate(headers)))}
    return {name: known[key] for name in options.labels if (key := fold(tidy(name))) in known}


def read_table(name: str, source: Source, options: ReadOptions) -> Table:
    """Read the `people`, `tests` or `contacts` table."""
    if source.line_count > limits.MAX_ROWS[name] + 2 * limits.MAX_ROWS_ABOVE_HEADER:
        raise _too_long(name, source)
    found = find_header(name, source, options)
    layout, header_row, headers, samples = *found[:2], found.headers, found.samples(options)
    file = source.name_of(layout)
    place = f"{file}, row {header_row}"
    positions = match_columns(name, place, headers, samples, options)
    labels = _label_positions(headers, positions, options)
    wanted = {*positions.values(), *labels.values()}
    unused = {text: samples[at] for at, text in enumerate(headers) if text and at not in wanted}
    advice = likeliest_options(name, unused, positions)
    check_required(name, place, headers, positions, advice)

    body = Body(file, layout, header_row, found.cells)
    indexes: dict[int, dict[str, int]] = {at: defaultdict(count().__next__) for at in wanted}
    codes = {at: [np.empty(0, np.int32)] for at in wanted}
    numbers = [np.empty(0, np.int64)]
    room = limits.MAX_ROWS[name]
    for row_numbers, records in body.blocks():
        if (room := room - len(records)) < 0:
            raise _too_long(name, source)
        numbers.append(np.array(row_numbers, np.int64))
        for at in wanted:
            cells = map(itemgetter(at), records)
            codes[at].append(np.fromiter(map(indexes[at].__getitem__, cells), np.int32))

    rows = np.concatenate(numbers)
    table = Table(file, layout.epoch, headers, {}, rows, [], np.ones(len(rows), np.bool_))
    table.note(f"{layout.description}, header in row {header_row}, {counted(len(rows), 'row')}")
    used = (
        key if headers[position] == key else f"{key} from {quote(headers[position])}"
        for key, position in positions.items()
    )
    table.note(f"read {', '.join(used)}")
    if unused:
        table.note(f"ignored {', '.join(map(quote, unused))}")
    table.advice, table.title_unit = advice, unit_in_title(found.above)
    if {"household", "onset"} <= positions.keys():
        at = positions["onset"]
        ill = [
            not is_blank(fold("".join(row[at : at + 1]).strip()), options) for row in found.below
        ]
        table.index_code = index_code(unused, samples[positions["household"]], ill)
    declined = any(not header for header in options.columns.values())
    table.findings += (
        []
        if declined
        else passed_over(name, unused, [*positions, *["serial"] * options.serial_intervals])
    )
    if others := [quote(o.sheet) for o in source.layouts if o.sheet and o is not layout]:
        table.note(f"sheets not read: {', '.join(others)}")
    if furniture := sorted(body.furniture):
        table.note(f"units, totals, notes or repeated headers in {list_rows(furniture)}")
    if short := body.short:
        table.note(f"cells missing from the end of {list_rows(short)} are taken as blank")
    if name == "people" and not positions.keys() & {*columns_of("onset"), *DELAYS}:
        _explain_no_onset(table, header_row, unused, options)
    raw = {
        at: Column(table.file, headers[at], [*indexes[at]], np.concatenate(codes[at]), rows)
        for at in wanted
    }
    columns = {
        at: replace(
            _tidied(table, column),
            unit=unit_in(f"in {body.units.get(at, '')}") or unit_in(column.header),
        )
        for at, column in sorted(raw.items())
    }
    table.columns = {key: columns[at] for key, at in positions.items()}
    table.labels = {key: columns[at] for key, at in labels.items()}
    if name == "people" and options.exposed_on:
        _add_shared_exposure(table, options.exposed_on)
    return table


def _add_shared_exposure(table: Table, when: str) -> None:
    columns = table.columns
    if "exposure" in columns and any(parse_clock(fold(c)) for c in columns["exposure"].cells):
        columns["exposure" + CLOCK] = columns.pop("exposure")
    for name in sorted(columns.keys() & {*columns_of("exposure"), *DELAYS}):
        raise InputError(
            f"{table.file}: --exposed-on was given, but {quote(columns[name].header)} already "
            f"dates the exposures; to leave that column out, add --column {name}="
        )
    everyone = np.zeros(len(table.rows), np.int32)
    columns["exposure"] = Column(table.file, "--exposed-on", [tidy(when)], everyone, table.rows)
    table.note(f"everyone's exposure is on {quote(when)}")


def _explain_no_onset(table: Table, header_row: int, unused: Unread, options: ReadOptions) -> None:
    # Overlooking the onsets would make everyone asymptomatic.
    suspects = [h for h in unused if "onset" in fold(h)]
    if suspects and "onset" not in options.columns:
        raise InputError(
            f"{table.file}, row {header_row}: is {quote(suspects[0])} the onset date? Say so with "
            "--column onset=HEADER (or onset_start and onset_end), or say no with --column onset=. "
            f"The headers not read are {', '.join(map(quote, [*unused][:40]))}. {table.advice}"
        )
    table.note("no column gives an onset, so nobody reported one")


def _too_long(name: str, source: Source) -> InputError:
    return InputError(f"{source.name}: more than the limit of {limits.MAX_ROWS[name]:,} {name}")


def _tidied(table: Table, column: Column) -> Column:
    def decoded(cell: str) -> str:
        if not has_undecoded_bytes(cell):
            return cell
        if western := as_western(cell):
            table.note("text that is not UTF-8 is read as Windows-1252; --encoding changes that")
            return western
        raise CellError(
            "is not UTF-8 text; save the file as UTF-8, or name its encoding with --encoding "
            "(such as cp1250, cp1251, gbk or cp932)"
        )

    return replace(column, cells=list(map(tidy, column.parse(decoded))))
