"""The epidemic by date: what phones are given, and what epidemiologists are shown."""

import csv
import json

import numpy as np
import pytest

from epipool.cli import main
from epipool.simulation import Disease, Town, simulate_outbreak, write_study
from epipool_models.families.model import DEFAULT_LAYOUT as LAYOUT
from epipool_models.force_of_infection import force_of_infection, generation_days
from epipool_models.quadratic.daily import Daily
from tests.support.findings import codes
from tests.support.world import disease

VALUES = disease(LAYOUT)
DAYS = np.arange(100, 160)


def force_at(values, growth=0.1):
    exposed = np.exp(growth * (DAYS - DAYS[-1]))
    daily = Daily.of(DAYS[0], np.column_stack([0 * DAYS + 1e4, exposed, 0 * DAYS]))
    return force_of_infection(daily, 0.0, generation_days(LAYOUT, values))


def test_a_steady_incidence_is_its_own_force():
    force = force_at(VALUES, growth=0)
    assert force.infectious_on([99, 159, 400]) == pytest.approx([0, 1e-4, 1e-4], rel=1e-3)


@pytest.mark.parametrize("lag", [3, 7, 12])
def test_the_forces_tilt_is_its_derivative_in_the_shedding_curve(lag):
    nudge = 1e-6 * np.eye(LAYOUT.value_count)[LAYOUT.blocks["shedding_hazard"].values][lag]
    ahead, behind = (force_at(VALUES + s * nudge).infectious_on(DAYS[10:]) for s in (1, -1))
    tilt = force_at(VALUES).log_gradient_on(DAYS[10:], LAYOUT, VALUES)[:, lag]
    np.testing.assert_allclose(tilt, np.log(ahead / behind) / 2e-6, rtol=1e-4, atol=1e-6)


def test_a_town_where_half_have_the_app_shows_its_incidence_and_routes(tmp_path, capsys):
    town = Town(people=700, days=24, uptake=0.5)
    outbreak = simulate_outbreak(Disease(seeding=0.06), town, np.random.default_rng(0))
    write_study(outbreak.study, tmp_path / "town")
    # So small a town cannot also learn the incubation period.
    flags = ["--json", "--out", str(tmp_path / "out"), "--prior", "incubation.mean=4.8:6.3"]
    assert main(["fit", str(tmp_path / "town"), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["diagnostics"]["settled"]
    incidence, routes = result["curves"]["incidence"], result["routes"]
    assert (incidence["day"][0], incidence["date"][0]) == (0, "2021-03-01")
    cases = np.sum(np.c_[incidence["day"]] == outbreak.exposure_day, axis=1)
    assert np.mean((incidence["lower"] <= cases) & (cases <= incidence["upper"])) >= 0.85
    assert sum(incidence["mean"]) == pytest.approx(cases.sum(), rel=0.25)
    assert (incidence["incomplete"][0], incidence["incomplete"][-1]) == (False, True)
    assert 0.7 < np.median(result["curves"]["reproduction_number"]["mean"]) < 2
    assert sum(share["mean"] for share in routes.values()) == pytest.approx(1)
    assert routes["known"]["mean"] == 0 < routes["stranger"]["mean"] < routes["unseen"]["mean"]
    assert "2021-03-24" in (tmp_path / "out" / "report.html").read_text()


def test_real_phones_live_through_a_study(tmp_path, capsys):
    town = Town(people=16, days=6, strangers=1, uptake=0.8)
    outbreak = simulate_outbreak(
        Disease(seeding=0.3, incubation_mean=2.5), town, np.random.default_rng(1)
    )
    write_study(outbreak.study, tmp_path / "town")
    risks = tmp_path / "risks.csv"
    assert main(["replay", str(tmp_path / "town"), "--json", "--risks", str(risks)]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["diagnostics"]["rounds"] == town.days
    assert "sync_failed" not in codes(result["diagnostics"])
    with risks.open() as file:
        chance = np.array([float(row["infected"]) for row in csv.DictReader(file)])
    ill = np.isfinite(outbreak.study.people.onset[:, 0])
    assert chance[ill].min() > 0.8 > np.median(chance[~ill])
