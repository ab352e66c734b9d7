"""What a user can say about their files, and the command-line flags that say it."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from epipool.errors import InputError

DateOrder = Literal["day-first", "month-first", "year-first"]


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
        help="read a date with the time 00:00 as that whole day, not as an instant",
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
    )
