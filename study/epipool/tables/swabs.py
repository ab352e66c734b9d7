"""The tests table: a result, several assays, or counts in each row."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, UNKNOWN, YES, People, Tests
from epipool.tables import limits
from epipool.tables.assays import ASSAY
from epipool.tables.counts import BLANK, read_counts, read_test_counts
from epipool.tables.delays import read_days
from epipool.tables.ids import unnamed
from epipool.tables.options import ReadOptions
from epipool.tables.results import read_results
from epipool.tables.table import Table
from epipool.tables.text import is_blank
from epipool_models.text import fold

UNNAMED_KIND = "test"


class Outcomes(NamedTuple):
    """An entry for each row, kind and result that has any tests."""

    row: NDArray[np.int64]
    kind: NDArray[np.object_]
    positive: NDArray[np.bool_]
    tests: NDArray[np.int64]

    def taking(self, at: np.ndarray) -> "Outcomes":
        return Outcomes(self.row[at], self.kind[at], self.positive[at], self.tests[at])

    def one_by_one(self, file: str) -> "Outcomes":
        if self.tests.sum() > limits.MAX_ROWS["tests"]:
            raise InputError(f"{file}: more than the limit of {limits.MAX_ROWS['tests']:,} tests")
        return self.taking(np.repeat(np.arange(len(self.row)), self.tests))


def _kinds(table: Table, options: ReadOptions) -> NDArray[np.object_] | None:
    if (column := table.columns.get("kind")) is None:
        return None
    names = ["" if is_blank(fold(cell), options) else fold(cell) for cell in column.cells]
    return np.array(names, object)[column.codes]


def read_outcomes(table: Table, options: ReadOptions) -> Outcomes:
    """Of the rows that are still kept, in their order. It skips those that have no result."""
    rows, stated = np.arange(len(table.rows)), _kinds(table, options)
    assays = [name for name in table.columns if name.startswith(ASSAY)]
    if stated is None and not assays:
        table.note(f"there is no kind, so all tests are of one kind, {UNNAMED_KIND!r}")
    kind = np.full(len(rows), UNNAMED_KIND, object) if stated is None else stated
    found: list[tuple[NDArray[np.object_], NDArray[np.int64], NDArray[np.int64]]] = []
    if "positive" in table.columns:
        found.append((kind, *read_test_counts(table, options)))
    else:
        each = np.ones(len(rows), np.int64)
        if "tested" in table.columns:
            table.skip((each := read_counts(table, "tested", options)) == BLANK, "no count")
        results = read_results(table, assays or ["result"], options)
        for name, result in results.items():
            if assays:
                own = name.removeprefix(ASSAY)
                kind = np.full(len(rows), own, object) if stated is None else stated + f" {own}"
            found.append((kind, each * (result == YES), each * (result == NO)))
        table.skip(np.all([result == UNKNOWN for result in results.values()], axis=0), "no result")
    if stated is not None:
        table.skip(stated == "", "no kind of test")
    entries = [
        (rows, kinds, np.full(len(rows), is_positive), counts * table.kept)
        for kinds, *both in found
        for is_positive, counts in zip((True, False), both, strict=True)
    ]
    outcomes = Outcomes(*(np.column_stack(column).ravel() for column in zip(*entries, strict=True)))
    return outcomes.taking(outcomes.tests > 0)


def read_days_since_onset(table: Table, options: ReadOptions) -> NDArray[np.float64]:
    (days,), _ = read_days(table, ["days_since_onset"], options)
    table.skip(np.isnan(days), "no days since onset")
    return days


def read_unlinked(table: Table, options: ReadOptions) -> tuple[People, Tests, NDArray[np.int64]]:
    """Tests of cases whom no other table lists, with onsets on day 0; and each test's row."""
    days = read_days_since_onset(table, options)
    outcomes, column = read_outcomes(table, options), table.columns.get("id")
    if column is None:
        person, count = np.arange(len(outcomes.row)), outcomes.tests
        # Named for what they say, so that neither a title nor the order of rows matters.
        seen: Counter[str] = Counter()
        ids = []
        for row, kind, positive, tests in zip(*outcomes, strict=True):
            name = f"day {days[row]:g}, {kind}, {tests} {'positive' if positive else 'negative'}"
            seen[name] += 1
            ids.append(name if seen[name] == 1 else f"{name}, again {seen[name] - 1}")
        table.note(f"each of the {count.sum():,} tests is taken to be of a different case")
    else:
        outcomes = outcomes.one_by_one(table.file)
        names = [column.cells[column.codes[r]] or unnamed(r) for r in outcomes.row]
        ids = list(numbers := {name: number for number, name in enumerate(dict.fromkeys(names))})
        person, count = np.array([numbers[name] for name in names], np.int64), None
    unknown = np.full((len(ids), 2), np.nan)
    people = People(
        tuple(ids),
        exposure=unknown,
        onset=np.tile([0.0, 1.0], (len(ids), 1)),
        followed=unknown,
        infected=np.full(len(ids), YES, np.int8),
        index_case=np.zeros(len(ids), np.bool_),
        count=count,
    )
    tests = Tests(person, days[outcomes.row] + 0.5, tuple(outcomes.kind), outcomes.positive)
    return people, tests, outcomes.row
