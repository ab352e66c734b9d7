import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from epipool.tables import read_study

SCRIPTS = Path(__file__).parents[2] / "scripts"
NAN = np.nan


def convert(script, *arguments):
    command = [sys.executable, SCRIPTS / f"convert_{script}.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_household_rules(tmp_path):
    book = Workbook()
    book.active.title = "data"
    header = "hoconumber status householdsize symptoms infected case_swab_ill swab1 swab2"
    for row in [
        [*header.split(), "case_swab_swab1", "case_swab_swab2"],
        [1, "CASE", 5, 1, 1, -3, 1, 0, 8, 15],
        [1, "CONTACT", 5, 1, 9, None, 0, 0, 8, 15],
        [1, "CONTACT", 5, 1, 0, None, 0, None, 8, 15],
        [1, "CONTACT", 5, 0, 1, None, None, None, 8, 15],
        [1, "CONTACT", 5, 1, 1, None, None, None, 8, 15],
        [2, "CASE", 2, 1, 1, 0, 0, 0, 7, 14],
        [2, "CONTACT", 2, 1, 1, -29, 0, 0, 7, 14],
    ]:
        book.active.append(row)
    book.save(tmp_path / "uk.xlsx")
    assert convert("uk_households", tmp_path / "uk.xlsx", tmp_path / "out").returncode == 0

    study = read_study(tmp_path / "out")
    people, contacts = study.people, study.contacts
    assert people.ids == ("1-1", "1-3", "1-4", "1-5")
    assert people.infected.tolist() == [1, 0, 1, 1]
    assert people.index_case.tolist() == [True, False, False, False]
    assert_array_equal(people.exposure[:, 1], [1, NAN, NAN, NAN])
    assert_array_equal(people.onset[:, 0], [-3, NAN, NAN, NAN])
    assert people.followed.tolist() == [[-17, 16]] * 3 + [[-17, -16]]
    assert study.tests.time.tolist() == [8.5, 15.5, 8.5]
    assert study.tests.positive.tolist() == [True, False, False]
    assert (len(contacts.time), set(contacts.weight), set(contacts.known)) == (
        6 * 33,
        {0.2},
        {True},
    )

    again = convert("uk_households", tmp_path / "uk.xlsx", tmp_path / "out")
    assert (again.returncode, "exists already" in again.stderr) == (2, True)


def test_the_published_households(real_data, tmp_path):
    convert("uk_households", real_data / "uk-households/Supplementary_Data.xlsx", tmp_path)
    study = read_study(tmp_path)
    assert (study.people.index_case.sum(), study.skipped) == (170, ())


def test_proximity_becomes_daily_contacts(tmp_path):
    rows = [f"{step},1,2,3" for step in range(1, 13)] + ["192,4,3,4", "193,3,4,0", "194,1,3,5"]
    rows += [f"{step},2,5,1" for step in (200, 201, 202)]
    (tmp_path / "in.csv").write_text("\n".join(["time_step,user1_id,user2_id,distance_m", *rows]))
    assert convert("haslemere", tmp_path / "in.csv", tmp_path / "out.csv").returncode == 0
    assert (tmp_path / "out.csv").read_text().split() == [
        "date,a,b,weight,known",
        "0,1,2,2.0,1",
        "0,3,4,0.5,1",
        "1,2,5,1.0,0",
        "1,3,4,0.5,1",
    ]
