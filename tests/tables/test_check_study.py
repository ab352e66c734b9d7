import json
import subprocess
import sys

import numpy as np
import pytest

from epipool.cli import main
from epipool.tables import read_study


def test_flags_reach_the_reader_and_the_report(folder, capsys):
    path = str(folder({"cases.csv": "Met:Ill\n01/02/2021:05/02/2021\n01/02/2021:x\n"}))
    flags = ["--column", "exposure=Met", "--column", "onset=Ill", "--separator", ":", "--missing=x"]
    assert main(["check-study", path, *flags]) == 2
    assert "cases.csv, row 2" in capsys.readouterr().err
    assert main(["check-study", path, *flags, "--day-first", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["people"], report["origin"], report["contacts"]) == (1, "2021-02-01", None)
    assert main(["check-study", path, *flags, "--day-first"]) == 0
    text = capsys.readouterr().out
    assert "cases.csv, row 3: no onset" in text
    assert report["digest"] in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--column", "onset"], "NAME=HEADER"),
        (["--column", "onzet=x"], "no table has a 'onzet'"),
        (["--column", "onset=x"], "no column 'x'"),
        (["--column", "id=x"], "no column 'x'"),
        (["--encoding", "hex"], "not a known text encoding"),
        (["--encoding", "ascii"], "is not ascii"),
        (["--separator", "::"], "one character"),
    ],
)
def test_bad_flags(folder, capsys, flags, message):
    path = folder({"cases.csv": "id,exposure_end,onset\né,0,5"})
    assert main(["check-study", str(path), *flags]) == 2
    assert message in capsys.readouterr().err


def test_a_missing_file(tmp_path, capsys):
    assert main(["check-study", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


def test_the_flags_load_no_numpy():
    code = (
        "import sys, epipool.commands.check_study, epipool.commands.simulate;"
        "print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize(
    ("name", "people", "tests", "contacts", "skipped"),
    [
        ("lauer/cases.csv", 181, 0, None, 0),
        ("lauer/nCoV-IDD-traveler-data.csv", 172, 0, None, 10),
        ("influenza-a", 151, 0, None, 0),
        ("mpox", 18, 0, None, 0),
        ("hellewell", 27, 243, None, 0),
        ("covasim-town", 3000, 3491, 506_386, 0),
    ],
)
def test_published_data_reads_as_it_stands(real_data, name, people, tests, contacts, skipped):
    study = read_study(real_data / name)
    assert (len(study.people.ids), len(study.tests.time)) == (people, tests)
    assert (study.contacts and len(study.contacts.time), len(study.skipped)) == (contacts, skipped)


def test_the_lauer_times_agree_with_numpy(real_data):
    path = real_data / "lauer/cases.csv"
    times = np.loadtxt(path, "datetime64[m]", delimiter=",", skiprows=1)
    study = read_study(path)
    expected = (times - np.datetime64(study.origin)) / np.timedelta64(1, "D")
    np.testing.assert_allclose(np.hstack([study.people.exposure, study.people.onset]), expected)
