"""The columns that say who lives with whom, and for whom each household was enrolled."""

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, NO_HOUSEHOLD, YES
from epipool.tables.column import CellError
from epipool.tables.options import ReadOptions
from epipool.tables.selection import meeting
from epipool.tables.table import Table
from epipool.tables.text import is_blank
from epipool.tables.times import Times
from epipool.tables.values import read_answers
from epipool_models.findings import Finding
from epipool_models.text import fold

MOST_MEMBERS = 50
# Judgements. By chance, an infection reaches far fewer of a cohort's households than this.
_NEARLY_ALL, _FEWEST = 0.9, 5


def _sizes(table: Table, options: ReadOptions) -> NDArray[np.int64]:
    """0 where it is not given."""
    if (column := table.columns.get("household_size")) is None:
        return np.zeros(len(table.rows), np.int64)

    def size(cell: str) -> int:
        if is_blank(fold(cell), options):
            return 0
        whole = cell.replace(",", ".").removesuffix(".0")
        if not (whole.isdecimal() and 1 <= int(whole) <= MOST_MEMBERS):
            raise CellError(f"is not a number of people from 1 to {MOST_MEMBERS}")
        return int(whole)

    return np.array(column.parse(size), np.int64)[column.codes]


def read_households(
    table: Table, options: ReadOptions
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each row's household, as a number, and its size. A size alone makes one of its own."""
    sizes, household = _sizes(table, options), np.full(len(table.rows), NO_HOUSEHOLD)
    if column := table.columns.get("household"):
        numbers: dict[str, int] = {}

        def number(cell: str) -> int:
            if is_blank(fold(cell), options):
                return NO_HOUSEHOLD
            return numbers.setdefault(fold(cell).removesuffix(".0"), len(numbers))

        household = np.array(column.parse(number), np.int64)[column.codes]
    alone = (household == NO_HOUSEHOLD) & (sizes > 0)
    household[alone] = household.max() + 1 + np.arange(alone.sum())

    rows = np.flatnonzero(household != NO_HOUSEHOLD)
    listed = np.bincount(household[rows])
    stated = np.zeros_like(listed)
    np.maximum.at(stated, household[rows], sizes[rows])
    for row in rows:
        size, most, count = sizes[row], stated[household[row]], listed[household[row]]
        place = f"{table.file}, row {table.rows[row]}"
        if count > MOST_MEMBERS:
            raise InputError(
                f"{place}: {count} people share this household, and the limit is {MOST_MEMBERS}; "
                "if the column means something else, leave it out with --column household="
            )
        if 0 < size < most:
            raise InputError(f"{place}: household_size is {size}, and {most} for a housemate")
        if 0 < size < count:
            raise InputError(
                f"{place}: household_size is {size}, but {count} people are listed in it"
            )
    sizes[rows] = np.maximum(stated, listed)[household[rows]]
    return household, sizes


def read_index_cases(table: Table, options: ReadOptions) -> NDArray[np.bool_]:
    if (condition := options.index_condition) is None:
        return np.asarray(read_answers(table, "index_case", options) == YES)
    found = meeting(table, condition, "--index-case", options)
    table.note(f"--index-case marks {found.sum():,} of {len(found):,} people")
    return found


def stands_for_no_onset(
    table: Table, onset: Times, infected: NDArray[np.int8], index_case: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The rows with a code such as -1 or 0, which all who were not infected have as their onset."""
    days, well = onset.start, infected == NO
    if well.sum() < _FEWEST or not (days[well] == days[well][0]).all():
        return np.zeros(len(days), np.bool_)
    table.note("everyone who is marked as not infected has the same onset, so that stands for none")
    coded = days == days[well][0]
    # Where day 0 is both the code and the first onsets, only the uninfected are certain.
    return well if (coded & index_case).any() else np.asarray(coded)


def enrolment_findings(
    table: Table,
    household: NDArray[np.int64],
    ill: NDArray[np.bool_],
    index_case: NDArray[np.bool_],
    meet_outside: bool,
) -> list[Finding]:
    """Of households that seem to be enrolled for a case, and do not each have one marked."""
    housed = table.kept & (household != NO_HOUSEHOLD)
    homes, cases, marked = (
        np.bincount(household[housed], each[housed]) for each in (housed, ill, index_case)
    )
    cases, marked = cases[homes > 0], marked[homes > 0]
    if len(cases) < _FEWEST or (meet_outside and not marked.any()):
        return []
    if not marked.any():
        return [
            Finding(
                "index_cases_unmarked",
                f"{np.sum(cases > 0):,} of {len(cases):,} households have a case, and no index "
                "case is marked. If they were enrolled for one, these estimates are wrong.",
                f"Say who with --index-case {table.index_code or 'COLUMN=VALUE'}.",
            )
        ] * bool(np.mean(cases > 0) >= _NEARLY_ALL)
    none, several = np.sum(marked == 0), np.sum(marked > 1)
    return [
        Finding(
            "index_cases_uneven",
            f"of {len(marked):,} households, {none:,} have no index case and {several:,} have "
            "more than one.",
            "Check --index-case, and that no two households share a number, as in different years.",
            blocking=bool(none + several > len(marked) / 2),
        )
    ] * bool(none + several > (1 - _NEARLY_ALL) * len(marked))
