"""Invented data in the shapes of published files, each with the result that it should give."""

from pathlib import Path

import numpy as np
import pytest

import epipool
from epipool.fitting.network_logs import StudyGrid
from epipool.tables import ReadOptions, read_study
from epipool.tables.digest import content_digest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FIELD = Path(__file__).with_name("field")
INFLUENZA = {"incubation.mean": (1.2, 2.2)}


def intervals(name, **options):
    study = read_study(FIELD / name, ReadOptions(**options))
    assert not study.findings
    return (study.people.onset - study.people.infector_onset).mean(axis=1).tolist()


def on_day(result, curve, day):
    rows = result.to_json()["curves"][f"sensitivity.test.{curve}"]
    return {name: values[rows["day"].index(day)] for name, values in rows.items()}


@pytest.mark.parametrize("name", ["hours_in_header.csv", "date_and_time_columns.csv"])
def test_delays_of_hours_need_no_option(name):
    result = epipool.fit(FIELD / name)
    assert (result.settled, result.warnings) == (True, [])
    assert result.summary["mean"]["incubation.mean"] == pytest.approx(0.45, abs=0.01)


def test_a_line_list_of_measles_settles_as_pairs():
    result = epipool.fit(FIELD / "infector_by_id.csv")
    assert result.settled
    assert result.to_json()["records"] == {"used": 39, "skipped": 1}
    serial = result.summary.loc[["serial_interval.mean", "serial_interval.sd"]]
    assert serial["mean"].tolist() == pytest.approx([10.44, 1.77], abs=0.12)
    assert not serial["prior_only"].any()
    with pytest.raises(ValueError, match="a column of ids"):
        epipool.fit(FIELD / "infector_by_id.csv", columns={"exposure": "infector_id"})


def test_daily_swabs_are_worth_about_as_much_as_their_people():
    result = epipool.fit(FIELD / "repeat_swabs.csv")
    tenth, seventh = (on_day(result, "since_onset", day) for day in (10, 7))
    assert tenth["lower"] < 11 / 15 < tenth["upper"]
    assert tenth["upper"] - tenth["lower"] == pytest.approx(0.90 - 0.48, rel=0.2)
    assert seventh["lower"] < 13 / 15 < 0.9 < seventh["upper"]


def test_positives_before_onset_are_shown_as_they_were_seen(tmp_path):
    result = epipool.fit(FIELD / "swabs_before_onset.csv")
    observed, assumed = (on_day(result, c, -5) for c in ("observed_since_onset", "since_onset"))
    assert observed["lower"] < 3 / 20 < observed["upper"] < assumed["lower"]
    shares = result.to_json()["checks"]["positives.test"]["observed"]
    days = result.summary["mean"]["sensitivity.test.days_positive"]
    assert days == pytest.approx(sum(shares), abs=0.5)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "as an observer would see it" in page
    assert "Sensitivity if already infected, test" in page


def test_households_with_a_member_0():
    path = FIELD / "households_member0.csv"
    unmarked = epipool.fit(path, priors=INFLUENZA, max_rounds=2)
    assert not unmarked.settled
    assert "--index-case member=0" in unmarked.warnings[0]
    assert not any("prior" in warning for warning in unmarked.warnings)
    result = epipool.fit(path, priors=INFLUENZA, index_case={"member": 0})
    assert result.settled
    assert "silent infections and other illness are taken to be unrecorded" in result.readings[-1]
    assert result.summary["mean"]["secondary_attack_rate"] == pytest.approx(17 / 180, abs=0.015)
    assert result.summary["mean"]["serial_interval.mean"] == pytest.approx(3.4, abs=0.6)


def test_households_of_three_winters_are_the_same_study():
    one = read_study(FIELD / "households_member0.csv", ReadOptions(index_case="member=0"))
    three = read_study(FIELD / "households_three_winters.csv")
    assert np.nanmax(three.people.onset) > 700
    first, second = (StudyGrid(each, 1).study for each in (one, three))
    assert content_digest(first) == content_digest(second)


def test_counts_of_serial_intervals():
    result = epipool.fit(FIELD / "many_serial_intervals.csv")
    assert result.settled
    serial = result.summary["mean"][["serial_interval.mean", "serial_interval.sd"]]
    # Taking differences of whole dates adds a sixth to the variance.
    assert serial.tolist() == pytest.approx([2.79, (2.23**2 - 1 / 6) ** 0.5], abs=0.03)


def test_pairs_as_dates_and_as_bounds():
    assert intervals("pairs_dates_and_bounds.csv", serial_intervals=True) == [4, 3, 6, 5]


def test_rs_default_table():
    assert intervals("r_write_table.txt") == [3, 2, 4, 1, 3, 2]


def test_an_infectors_age_is_not_warned_of():
    assert intervals("pairs_extra_columns.csv") == [4, 3, 6]


@pytest.mark.parametrize(
    "columns", [{}, {"onset": "Erkrankt"}, {"id": "Nr", "exposure": "Kontakt"}]
)
def test_a_sheet_that_describes_the_columns_is_passed_over(columns):
    study = read_study(FIELD / "dictionary_sheet.xlsx", ReadOptions(columns))
    assert "[Data]" in study.readings[0]
    assert (study.people.onset - study.people.exposure)[:, 0].tolist() == [3, 4, 4, 6]


def test_a_title_leaves_the_digest_of_counts_alone():
    plain, titled = (read_study(FIELD / f"counts_{name}.csv") for name in ("plain", "with_title"))
    assert content_digest(plain) == content_digest(titled)
