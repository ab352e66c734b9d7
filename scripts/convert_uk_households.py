"""Turn the UK household study of Hart et al. (2022) into a study folder.

The workbook is Data/Supplementary_Data.xlsx at github.com/will-s-hart/UK-generation-times.
It gives 560 people in 170 households, by these rules:

- As its authors do, it drops people whose infection is inconclusive, and households with over 28
  days between successive onsets.
- Days count from the index case's swab, which is positive by design and so is not listed. The two
  study swabs are `pcr` tests.
- Housemates are known contacts with the weight 1 / household size, dropped members included. They
  meet, and are followed, from 14 days before the household's first onset or swab until its last,
  and at least until day 14.
- Someone with symptoms and no onset date is followed on the first day only, so that they do not
  count as asymptomatic.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from openpyxl import load_workbook
from openpyxl.utils.exceptions import InvalidFileException

from epipool.errors import InputError
from epipool.records import NO, YES, Contacts, People, Study, Tests
from epipool.simulation import write_study

INCONCLUSIVE = (9, 999)  # the workbook's notes say 999, and its data say 9
LONGEST_GAP = 28  # days between successive onsets in a household
LEAD_DAYS = 14  # of contact before the household's first onset or the index swab
USUAL_LAST_SWAB = 14  # a household that missed its swabs was still followed this long
COLUMNS = (
    *("hoconumber", "status", "householdsize", "symptoms", "infected", "case_swab_ill"),
    *("swab1", "swab2", "case_swab_swab1", "case_swab_swab2"),
)


@dataclass(frozen=True)
class Member:
    id: str
    household_size: int
    is_index: bool
    infected: bool
    symptomatic: bool
    onset: int | None
    swabs: tuple[tuple[int, bool], ...]  # day, positive


def read_households(workbook: Path) -> tuple[list[list[Member]], int]:
    """The households, and how many people were dropped from them as inconclusive."""
    try:
        header, *rows = load_workbook(workbook, data_only=True)["data"].values
    except (OSError, KeyError, ValueError, BadZipFile, InvalidFileException) as error:
        raise InputError(f"{workbook}: cannot read the sheet 'data' ({error})") from None
    if absent := [name for name in COLUMNS if name not in header]:
        raise InputError(f"{workbook}, row 1: no column {', '.join(absent)}")
    households: dict[int, list[Member]] = defaultdict(list)
    seen: dict[int, int] = defaultdict(int)
    for number, cells in enumerate(rows, 2):
        if not any(cell is not None for cell in cells):
            continue
        record = dict(zip(header, cells, strict=True))
        try:
            row = {
                name: int(str(record[name]))
                for name in COLUMNS
                if name != "status" and record[name] is not None
            }
            household = row["hoconumber"]
            seen[household] += 1
            if row["infected"] not in INCONCLUSIVE:
                is_index = str(record["status"]).upper() == "CASE"
                households[household].append(
                    _member(f"{household}-{seen[household]}", is_index, row)
                )
        except (KeyError, ValueError) as error:
            raise InputError(f"{workbook}, row {number}: blank or not a number: {error}") from None
    return list(households.values()), sum(seen.values()) - sum(map(len, households.values()))


def _member(name: str, is_index: bool, row: dict[str, int]) -> Member:
    infected = is_index or row["infected"] == 1
    return Member(
        id=name,
        household_size=row["householdsize"],
        is_index=is_index,
        infected=infected,
        symptomatic=row["symptoms"] == 1,
        onset=row.get("case_swab_ill") if infected else None,
        swabs=tuple(
            (row[f"case_swab_{swab}"], row[swab] == 1)
            for swab in ("swab1", "swab2")
            if swab in row and f"case_swab_{swab}" in row
        ),
    )


def _onsets(household: list[Member]) -> list[int]:
    return sorted(member.onset for member in household if member.onset is not None)


def has_long_gap(household: list[Member]) -> bool:
    return any(later - earlier > LONGEST_GAP for earlier, later in pairwise(_onsets(household)))


def as_study(households: list[list[Member]]) -> Study:
    members: list[Member] = []
    followed, swabs, meetings = [], [], []
    for household in households:
        swab_days = [day for member in household for day, _ in member.swabs]
        first = min([0, *_onsets(household), *swab_days]) - LEAD_DAYS
        last = max([USUAL_LAST_SWAB, *_onsets(household), *swab_days])
        rows = range(len(members), len(members) + len(household))
        members += household
        for row, member in zip(rows, household, strict=True):
            # Followed throughout with no onset would mean asymptomatic. The first day alone comes
            # before any exposure could show, and so says nothing.
            undated = member.infected and member.symptomatic and member.onset is None
            followed.append((first, first + 1 if undated else last + 1))
            swabs += [(row, day, positive) for day, positive in member.swabs]
        size = household[0].household_size
        for day in range(first, last + 1):
            meetings += [(day, a, b, size) for a, b in combinations(rows, 2)]

    onset = np.array([member.onset for member in members], np.float64)
    people = People(
        ids=tuple(member.id for member in members),
        exposure=np.array([(np.nan, 1 if member.is_index else np.nan) for member in members]),
        onset=np.column_stack([onset, onset + 1]),
        followed=np.array(followed, np.float64),
        infected=np.array([YES if member.infected else NO for member in members], np.int8),
        index_case=np.array([member.is_index for member in members]),
    )
    person, swabbed, positive = np.array(swabs, np.int64).reshape(-1, 3).T
    met, a, b, sizes = np.array(meetings, np.int64).reshape(-1, 4).T
    return Study(
        people,
        Tests(person, swabbed.astype(float) + 0.5, ("pcr",) * len(person), positive == 1),
        Contacts(met.astype(float) + 0.5, a, b, 1 / sizes, np.ones(len(met), np.bool_)),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workbook", type=Path, metavar="XLSX")
    parser.add_argument("folder", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    try:
        households, inconclusive = read_households(arguments.workbook)
        kept = [household for household in households if not has_long_gap(household)]
        if not kept:
            raise InputError(f"{arguments.workbook}: no household is left")
        write_study(as_study(kept), arguments.folder)
    except (InputError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    print(
        f"Wrote {sum(map(len, kept))} people in {len(kept)} households to {arguments.folder}. "
        f"Left out {inconclusive} inconclusive people, and {len(households) - len(kept)} "
        f"households with over {LONGEST_GAP} days between onsets."
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
