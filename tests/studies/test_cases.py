"""Small studies in the shapes of published files, each of which once gave a wrong answer."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from epipool.cli import main
from epipool.tables import read_study

CASES = Path(__file__).with_name("cases")


@pytest.fixture
def fit(capsys):
    def run(name, options=""):
        assert main(["fit", str(CASES / name), "--json", *shlex.split(options)]) == 0
        document = json.loads(capsys.readouterr().out)
        diagnostics = document["diagnostics"]
        said = {name: " ".join(diagnostics[name]) for name in ("causes", "warnings")}
        return document | document["summary"] | diagnostics | said

    return run


@pytest.fixture
def refusal(capsys):
    def run(name, options=""):
        assert main(["fit", str(CASES / name), *shlex.split(options)]) == 2
        return capsys.readouterr().err.splitlines()[-1]

    return run


def assert_close(row, mean, lower, upper):
    assert row["mean"] == pytest.approx(mean, abs=0.1 * row["sd"])
    assert (row["lower"], row["upper"]) == pytest.approx((lower, upper), abs=0.25 * row["sd"])


def delays_of(name):
    people = read_study(CASES / name).people
    return people.onset - people.exposure[:, :1]


def test_a_count_stands_for_that_many_cases(fit):
    found = fit("counts.csv")
    assert (found["settled"], found["records"]["used"]) == (True, 200)
    assert_close(found["incubation.mean"], 3.89, 3.64, 4.18)


def test_cases_found_by_onset_during_growth(fit):
    options = "--incubation gamma --growth-rate 0.2"
    followed, found = (fit("growth-bounded.csv", options + by) for by in ("", " --found-by onset"))
    assert followed["incubation.mean"]["upper"] < 4.5
    assert "add --found-by onset" in followed["corrections"][-1]
    assert found["settled"]
    assert found["incubation.mean"]["mean"] == pytest.approx(4.91, abs=0.15)
    assert "found by onset" in found["corrections"][-1]


def test_open_exposures_during_a_decline(fit):
    found = fit("decline-open-start.csv", "--incubation gamma --growth-rate -0.1")
    assert found["settled"]
    assert found["rounds"] <= 5
    assert found["incubation.mean"]["mean"] == pytest.approx(7.04, abs=0.08)
    assert "--incubation gamma" in fit("decline-open-start.csv", "--growth-rate -0.1")["causes"]


def test_a_last_exposure_bounds_no_delay_from_above(fit):
    causes = fit("last-exposure-only.csv")["causes"]
    assert "Nothing in the data bounds a delay from above" in causes
    found = fit("last-exposure-only.csv", re.search("--column .*'", causes)[0])
    assert found["settled"]
    assert found["incubation.mean"]["mean"] == pytest.approx(5.18, abs=0.04)


def test_a_long_tail_is_kept_and_the_prior_is_doubted(fit):
    found = fit("rabies.csv")
    assert (found["settled"], found["records"]["used"]) == (True, 40)
    assert_close(found["incubation.mean"], 41.4, 29.7, 57.7)
    assert_close(found["incubation.sd"], 54.1, 33.1, 89.7)
    assert "far outside the prior" in found["warnings"]


def test_delays_of_years_are_told_their_prior_at_once(fit, refusal):
    found = fit("years.csv", re.search("--prior .*", refusal("years.csv"))[0])
    assert found["settled"]
    assert found["incubation.mean"]["mean"] == pytest.approx(1700, rel=0.03)


@pytest.mark.parametrize("start", [5, 10])
def test_households_that_date_no_exposure_say_so(fit, start):
    found = fit(f"household-start-{start}", "--max-rounds 4")
    assert "Nothing dates an exposure" in found["causes"]
    assert "--prior incubation.mean" in found["causes"]
    assert ("add a household column" in found["warnings"]) == (start == 5)


def test_negative_delays_are_serial_intervals(fit):
    assert "--serial-intervals" in fit("negative-serial.csv")["causes"]
    found = fit("negative-serial.csv", "--serial-intervals")
    assert (found["settled"], found["records"]["used"]) == (True, 60)
    assert found["serial_interval.mean"]["mean"] == pytest.approx(3.8, abs=0.25)
    assert "hardly tell incubation.mean from shedding.presymptomatic_share" in found["warnings"]


def test_midnights_are_whole_days(fit):
    found = fit("midnight.csv")
    assert found["records"] == {"used": 60, "skipped": 0}
    assert found["incubation.sd"]["mean"] == pytest.approx(0.92, abs=0.02)


def test_epidists_numeric_columns():
    np.testing.assert_array_equal(delays_of("ptime.csv"), delays_of("midnight.csv"))


def test_a_date_of_infection_is_the_exposure():
    assert delays_of("date-of-infection.csv")[:, 0].tolist() == [7, 9, 6]


def test_cases_need_no_common_origin():
    np.testing.assert_allclose(delays_of("mixed-origins.csv")[:, 0], [8, 6, 9])


def test_ct_values_name_their_option(fit, refusal):
    assert "--ct-below" in refusal("ct-values")
    assert fit("ct-values", "--ct-below 35")["checks"]["positives.test"]["observed"] == [1, 1, 0]


def test_a_serial_date_follows_its_workbooks_epoch():
    assert set(delays_of("epoch-1904.xlsx")[:, 0]) == {3, 4, 5, 6, 7}
