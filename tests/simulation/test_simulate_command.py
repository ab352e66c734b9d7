import csv
import json
import re

import numpy as np
import pytest

from epipool.cli import main
from epipool.simulation import (
    ANTIGEN,
    PCR,
    CaseList,
    Disease,
    Habits,
    Town,
    simulate_cases,
    simulate_outbreak,
)
from epipool.tables import read_study
from epipool.tables.digest import content_digest

SMALL = ["--people", "200", "--days", "12"]


def simulate(folder, *flags):
    return main(["simulate", str(folder), *flags])


def test_a_written_town_reads_back_as_it_was_in_memory(tmp_path):
    flags = [
        "--seed",
        "3",
        "--test",
        "pcr",
        "--test",
        "Antigen",
        "--uptake",
        ".8",
        "--seeding",
        ".2",
    ]
    assert simulate(tmp_path, *SMALL, *flags) == 0
    outbreak = simulate_outbreak(
        Disease(seeding=0.2, tests=(PCR, ANTIGEN)),
        Town(people=200, days=12, uptake=0.8),
        np.random.default_rng(3),
    )
    study = read_study(tmp_path)
    assert (content_digest(study), study.skipped) == (content_digest(outbreak.study), ())
    assert json.loads((tmp_path / "truth.json").read_text()) == outbreak.truth
    rows = csv.DictReader((tmp_path / "true_exposures.csv").read_text().splitlines())
    exposure = np.array([row["exposure"] for row in rows], "datetime64[D]")
    days = (exposure - np.datetime64(study.origin)) / np.timedelta64(1, "D")
    np.testing.assert_array_equal(days, outbreak.exposure_day)


def test_a_line_list_replaces_an_earlier_town_entirely(tmp_path):
    assert simulate(tmp_path, *SMALL) == 0
    assert (
        simulate(tmp_path, "--cases", "90", "--growth-rate", ".1", "--incubation", "weibull") == 0
    )
    expected = simulate_cases(
        Disease("weibull"), CaseList(90, growth_rate=0.1), np.random.default_rng(0)
    )
    assert content_digest(read_study(tmp_path)) == content_digest(expected.study)


@pytest.mark.parametrize("name", ["people.csv", "notes.txt"])
def test_a_folder_with_other_things_is_left_alone(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    assert simulate(tmp_path, *SMALL) == 2
    assert name in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_contact_table_repeats_to_fill_the_days(tmp_path):
    table = tmp_path / "met.csv"
    table.write_text("date,a,b,weight,known\n2020-05-03,y,z,2,no\n2020-05-01,x,y,0.5,yes\n")
    assert simulate(tmp_path / "out", "--contacts", str(table), "--days", "7") == 0
    study = read_study(tmp_path / "out")
    contacts = study.contacts
    assert contacts.time.tolist() == [0.5, 2.5, 3.5, 5.5, 6.5]
    assert [study.people.ids[row] for row in contacts.a] == ["x", "y", "x", "y", "x"]
    assert contacts.weight.tolist() == [0.5, 2, 0.5, 2, 0.5]
    assert contacts.known.tolist() == [True, False, True, False, True]


def test_screening_and_test_flags(tmp_path):
    kinds = ["--test", "pcr", "--test", "fever=0.5,0,3,1,1,0"]
    assert simulate(tmp_path, *SMALL, *kinds, "--screening", "fever=1", "--screening", "0,0") == 0
    tests = read_study(tmp_path).tests
    assert tests.kind == ("fever",) * 200 * 12
    assert tests.positive.mean() > 0.95


@pytest.mark.parametrize("flags", [["--people", "1"], ["--people", "2", "--days", "1"]])
def test_the_smallest_towns(tmp_path, flags):
    assert simulate(tmp_path, *flags) == 0
    assert len(read_study(tmp_path).people.ids) == int(flags[1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--people 0", "people is 0"),
        ("--people 1000000 --days 400", "at most"),
        ("--seed -1", "--seed"),
        ("--uptake 60", "uptake is 60"),
        ("--uptake 0", "nobody has the app"),
        ("--incubation-mean nan", "incubation_mean is nan"),
        ("--incubation normal", "lognormal, gamma, weibull"),
        ("--shedding 1,2", "4 numbers"),
        ("--test lamp", "KIND=LEVEL"),
        ("--screening lamp=0.1", "no test of kind 'lamp'"),
        ("--screening 0.1,0.5,1.5", "whole days"),
        ("--growth-rate 0.1", "needs --cases"),
        ("--cases 5 --people 9", "no effect"),
        ("--cases 5 --days 1 --incubation-mean 50", "almost no onset"),
        ("--contacts absent.csv", "absent.csv"),
    ],
)
def test_bad_settings_write_nothing(tmp_path, capsys, flags, message):
    assert simulate(tmp_path / "out", *flags.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_help_gives_the_simulators_own_defaults(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    shown = dict(re.findall(r"\n  --([-\w]+) [NX]\s+.*\(([\d.]+)[,)]", capsys.readouterr().out))
    defaults = vars(Disease()) | vars(Town()) | vars(Habits()) | vars(CaseList()) | {"seed": 0}
    assert len(shown) > 25
    assert {flag: float(text) for flag, text in shown.items()} == {
        flag: defaults[flag.replace("-", "_")] for flag in shown
    }
