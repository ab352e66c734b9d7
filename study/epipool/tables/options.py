"""What a user can say about their files, and the command-line flags that say it."""

import argparse
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from epipool.errors import InputError

DateOrder = Literal["day-first", "month-first", "year-first"]
UNITS = ("minutes", "hours", "days", "weeks")

_CONDITION = re.compile(r"([^=]*[^=!\s])\s*(!?)==?(.*)")


class Condition(NamedTuple):
    column: str
    equal: bool  # whether the column must have the value, or any other
    value: str


def _condition(text: str, flag: str) -> Condition:
    if not (match := _CONDITION.fullmatch(text)):
        raise InputError(f"{flag} {text!r} is not COLUMN=VALUE or COLUMN!=VALUE")
    return Condition(match[1].strip(), not match[2], match[3].strip())


@dataclass(frozen=True)
class ReadOptions:
    """Anything left at its default is taken from the files, or asked for if they do not show it."""

    columns: Mapping[str, str] = field(default_factory=dict)  # "onset" or "tests.date" -> header
    date_order: DateOrder | None = None
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str, ...] = ()  # further spellings of a blank cell
    whole_days: bool = False  # a time of exactly midnight stands for the whole day
    where: tuple[str, ...] = ()  # each COLUMN=VALUE or COLUMN!=VALUE
    by: str | None = None  # the column whose values are the strata
    ct_below: float | None = None
    assays: tuple[str, ...] = ()  # each HEADER or KIND=HEADER
    serial_intervals: bool = False  # what is given as the exposure is the infector's onset
    keep_long_delays: bool = False
    unit: str | None = None  # of numeric delays and times whose header gives none; one of UNITS
    index_case: str | None = None  # COLUMN=VALUE or COLUMN!=VALUE
    covariates: tuple[str, ...] = ()  # columns that may change the incubation period
    year: int | None = None  # of dates that are written without one
    exposed_on: str | None = None  # the date or time of an exposure that everyone shared

    def __post_init__(self) -> None:
        if self.ct_below is not None and not (math.isfinite(self.ct_below) and self.ct_below > 0):
            raise InputError(f"--ct-below is {self.ct_below}; it must be a number above 0")
        if self.unit not in (None, *UNITS):
            raise InputError(f"--unit is {self.unit!r}; it must be one of {', '.join(UNITS)}")
        if self.year is not None and self.year not in range(1800, 2100):
            raise InputError(f"--year is {self.year!r}; it must be from 1800 to 2099")
        if len({name.casefold() for name in self.covariates}) < len(self.covariates):
            raise InputError("--covariate names one column twice")
        for condition in self.where:
            _condition(condition, "--where")
        if self.index_case is not None:
            _condition(self.index_case, "--index-case")

    @property
    def filters(self) -> list[Condition]:
        return [_condition(each, "--where") for each in self.where]

    @property
    def index_condition(self) -> Condition | None:
        return _condition(self.index_case, "--index-case") if self.index_case else None

    @property
    def labels(self) -> list[str]:
        """The columns that are named for their values, whatever they are otherwise read as."""
        conditions = filter(None, [*self.filters, self.index_condition])
        return [*(each.column for each in conditions), *filter(None, [self.by]), *self.covariates]


def add_read_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `read_options` collects."""
    group = parser.add_argument_group("reading the study's files")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME=HEADER",
        help="read NAME from the column HEADER, as in onset='Fell ill' or tests.date=Swabbed; "
        "NAME= with no header ignores that column; may be repeated",
    )
    order = group.add_mutually_exclusive_group()
    for name, meaning in (
        ("day-first", "01/02/03 is 1 February 2003"),
        ("month-first", "01/02/03 is 2 January 2003"),
        ("year-first", "01/02/03 is 3 February 2001"),
    ):
        order.add_argument(
            f"--{name}", dest="date_order", action="store_const", const=name, help=meaning
        )
    group.add_argument("--year", type=int, metavar="YEAR", help="of dates such as 19/4 or 19-Apr")
    group.add_argument(
        "--unit",
        choices=UNITS,
        help="of numeric delays and times whose header names no unit (default: days)",
    )
    group.add_argument(
        "--exposed-on",
        metavar="WHEN",
        help="the date, with or without a time, of one exposure that all cases shared",
    )
    group.add_argument(
        "--index-case",
        metavar="COLUMN=VALUE",
        help="which rows are the index cases for whom households were enrolled, as in member=0",
    )
    group.add_argument("--encoding", metavar="NAME", help="of text files, such as cp1251 or gbk")
    group.add_argument("--sheet", metavar="NAME", help="the workbook's sheet that lists the people")
    group.add_argument("--separator", metavar="CHARACTER", help="between fields; 'tab' for a tab")
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    group.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another spelling of a blank cell, such as 999; may be repeated",
    )
    group.add_argument(
        "--whole-days",
        action="store_true",
        help="read a date with the time 00:00 as that whole day, even beside other times",
    )
    group.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="only those rows; != leaves rows out, and * stands for any text; may be repeated",
    )
    group.add_argument(
        "--ct-below", type=float, metavar="N", help="a numeric result under N is positive"
    )
    group.add_argument(
        "--assay",
        action="append",
        default=[],
        metavar="[KIND=]HEADER",
        help="a column of results, where a row of tests has several; may be repeated",
    )
    group.add_argument(
        "--serial-intervals",
        action="store_true",
        help="the exposure columns are the infector's onset, or the delay is from onset to onset",
    )
    group.add_argument(
        "--keep-long-delays",
        action="store_true",
        help="keep delays that look like a mistyped year",
    )


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """The options given by the flags of `add_read_options`."""
    columns = {}
    for mapping in arguments.column:
        name, equals, header = mapping.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--column {mapping!r} is not NAME=HEADER, as in onset='Fell ill'")
        columns[name.strip()] = header.strip()
    marks: dict[str, Literal[".", ","]] = {"point": ".", "comma": ","}
    return ReadOptions(
        columns=columns,
        date_order=arguments.date_order,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        separator="\t" if arguments.separator in ("tab", "\\t") else arguments.separator,
        decimal=marks.get(arguments.decimal),
        missing=tuple(arguments.missing),
        whole_days=arguments.whole_days,
        where=tuple(arguments.where),
        by=getattr(arguments, "by", None),
        ct_below=arguments.ct_below,
        assays=tuple(arguments.assay),
        serial_intervals=arguments.serial_intervals,
        keep_long_delays=arguments.keep_long_delays,
        unit=arguments.unit,
        index_case=arguments.index_case,
        covariates=tuple(getattr(arguments, "covariate", ())),
        year=arguments.year,
        exposed_on=arguments.exposed_on,
    )
