"""Write a study of whole days as a study folder."""

import csv
import json
import math
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from epipool.errors import InputError
from epipool.records import NO, NO_HOUSEHOLD, UNKNOWN, YES, Study
from epipool.simulation.outbreak import Outbreak

_TRUTH, _EXPOSURES = "truth.json", "true_exposures.csv"
_OUR_FILES = {_TRUTH, _EXPOSURES, "people.csv", "tests.csv", "contacts.csv"}
_ANSWERS = {YES: "yes", NO: "no", UNKNOWN: ""}

Columns = Mapping[str, Iterable[object]]


def check_destination(folder: Path) -> None:
    """Refuse a folder unless it is absent, empty or holds only an earlier simulation."""
    try:
        present = {file.name for file in folder.iterdir()} if folder.exists() else set()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    # Without the two files that only a simulation has, people.csv is somebody's real study.
    foreign = present - _OUR_FILES if {_TRUTH, _EXPOSURES} <= present else present
    if foreign:
        raise InputError(
            f"{folder} holds {', '.join(sorted(foreign)[:5])}, which no simulation wrote; "
            "choose a new or empty folder"
        )


def write_outbreak(outbreak: Outbreak, folder: str | PathLike[str]) -> None:
    """Write the study, `truth.json` and `true_exposures.csv`, replacing an earlier simulation."""
    folder = Path(folder)
    check_destination(folder)
    origin = outbreak.study.origin
    symptomatic_onset = np.where(outbreak.asymptomatic, np.nan, outbreak.onset_day)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _TRUTH).write_text(json.dumps(outbreak.truth, indent=2) + "\n", "utf-8")
        _write(
            folder / _EXPOSURES,
            {
                "id": outbreak.study.people.ids,
                "exposure": _days(outbreak.exposure_day, origin),
                "true_onset": _days(symptomatic_onset, origin),
            },
        )
        for name in _OUR_FILES - {_TRUTH, _EXPOSURES}:
            (folder / name).unlink(missing_ok=True)
        write_study(outbreak.study, folder)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None


def write_study(study: Study, folder: str | PathLike[str]) -> None:
    """Write `people.csv`, and `tests.csv` and `contacts.csv` if the study has them.

    Never replaces a file. Windows must be whole days; tests and contacts keep only their date.
    """
    folder = Path(folder)
    ids = np.array(study.people.ids, object)
    tables = {"people.csv": _people(study)}
    if len(study.tests.person):
        tables["tests.csv"] = {
            "id": ids[study.tests.person],
            "date": _days(study.tests.time, study.origin),
            "kind": study.tests.kind,
            "result": np.where(study.tests.positive, "positive", "negative"),
        }
    if contacts := study.contacts:
        tables["contacts.csv"] = {
            "date": _days(contacts.time, study.origin),
            "a": ids[contacts.a],
            "b": ids[contacts.b],
            "weight": map(float, contacts.weight),
            "known": map(int, contacts.known),
        }
    for name in ("people.csv", "tests.csv", "contacts.csv"):
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose a new or empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        _write(folder / name, columns)


def _people(study: Study) -> Columns:
    people = study.people
    windows = np.hstack([people.onset, people.exposure, people.followed])
    if (windows % 1 > 0).any() or (windows[:, ::2] == windows[:, 1::2]).any():
        raise ValueError("only windows of whole days can be written")
    names = "onset_start onset_end exposure_start exposure_end followed_from followed_to"
    days = dict(zip(names.split(), (windows - [0, 1, 0, 1, 0, 1]).T, strict=True))
    days = {name: day for name, day in days.items() if "onset" in name or not np.isnan(day).all()}
    if np.array_equal(days["onset_start"], days["onset_end"], equal_nan=True):
        del days["onset_end"]
        days = {"onset": days.pop("onset_start"), **days}
    columns: dict[str, Iterable[object]] = {"id": people.ids}
    columns |= {name: _days(day, study.origin) for name, day in days.items()}
    if people.infector_exposure is not None and people.infector_onset is not None:
        for event, window in (
            ("onset", people.infector_onset),
            ("exposure", people.infector_exposure),
        ):
            if not np.isnan(window).all():
                columns[f"infector_{event}_start"] = _days(window[:, 0], study.origin)
                columns[f"infector_{event}_end"] = _days(window[:, 1] - 1, study.origin)
    if people.count is not None:
        columns["count"] = people.count.tolist()
    if study.contacts and (people.infected != UNKNOWN).any():
        columns["infected"] = [_ANSWERS[answer] for answer in people.infected.tolist()]
    if people.household is not None:
        columns["household"] = [
            "" if each == NO_HOUSEHOLD else each for each in people.household.tolist()
        ]
    if people.household_size is not None:
        columns["household_size"] = [each or "" for each in people.household_size.tolist()]
    if people.index_case.any():
        columns["index_case"] = np.where(people.index_case, "yes", "no")
    return columns


def _days(times: NDArray[np.float64], origin: date | None) -> Iterable[object]:
    def text(day: float) -> str:
        if math.isnan(day):
            return ""
        return str(origin + timedelta(days=day) if origin else int(day))

    distinct, codes = np.unique(np.floor(times), return_inverse=True)
    return np.array([text(day) for day in distinct.tolist()], object)[codes]


def _write(file: Path, columns: Columns) -> None:
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*columns.values(), strict=True))
