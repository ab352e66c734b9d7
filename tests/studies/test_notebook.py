"""`epipool.fit`, its tutorial, and the shapes of study that it gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epipool
from epipool.fitting.fit import FitOptions, fit_study
from epipool.simulation import PCR, Disease, write_outbreak
from epipool.simulation.disease import SENSITIVITY_DAYS
from epipool.simulation.pairs import PairList, simulate_pairs
from epipool.tables import read_study
from epipool_models.families.model import Model
from tests.workbench.helpers import HTML_KIND, code_blocks
from validation.studies import KUCIRKA


def covers(row, value):
    return row["lower"] <= value <= row["upper"]


def share_inside(check):
    seen = np.array(check["observed"])
    return np.mean((seen >= check["lower"]) & (seen <= check["upper"]))


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in arviz.compare
def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    with pytest.warns(UserWarning, match="rows left out: 2"):
        exec("\n".join(code_blocks("tutorial.md", "python")), names)
    result, difference = names["result"], names["difference"]
    assert result.settled
    assert result.skipped["row"].tolist() == [6, 10]
    assert difference["lower"] < -1.5 < difference["upper"] < 0
    effects = names["adjusted"].effects
    for row, truth in ((("Variante", "Omicron"), 0.7), (("Alter", "per_unit"), 1)):
        assert effects.loc[row, "lower"] < truth < effects.loc[row, "upper"] < 1.2 * truth
    assert names["ranking"].index[0] == "lognormal"
    assert "the median incubation period was 3." in capsys.readouterr().out
    assert all((tmp_path / name).stat().st_size for name in ("fit.png", "incubation.pdf"))
    report = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert "Omicron \N{MINUS SIGN} Alpha" in report
    assert 'class="observed"' in report
    with pytest.raises(ValueError, match="did not inform"):
        result.sentence("generation_time.mean")


def test_the_pointwise_log_likelihood_is_each_cases_own():
    frame = pd.DataFrame({"delay": [2, 4, 9], "n": [3, 1, 2]})
    data = epipool.fit(frame).arviz
    terms = data["log_likelihood"]["records"].to_numpy()[1, 7]
    mean, cv = (data["posterior"][f"parameter.incubation.{n}"].item((1, 7)) for n in ("mean", "cv"))
    delay = stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.hypot(1, cv))
    days = np.repeat(frame["delay"], frame["n"]).to_numpy()[:, None] - np.linspace(
        0.005, 0.995, 100
    )
    np.testing.assert_allclose(
        terms, np.log(np.mean(delay.cdf(days + 1) - delay.cdf(days), 1)), atol=0.01
    )


def test_equal_strata_cover_zero_and_a_small_one_is_marked(tmp_path):
    delays = np.random.default_rng(0).poisson(5, 243)
    frame = pd.DataFrame({"delay": delays, "arm": ["a", "b"] * 120 + [HTML_KIND] * 3})
    with pytest.warns(UserWarning, match="too small to say much"):
        result = epipool.fit(frame, by="arm", incubation="gamma")
    assert covers(result.differences.loc["incubation.mean", "b", "a"], 0)
    strata = result.to_json()["strata"]
    assert [name for name in strata if strata[name]["too_small"]] == [HTML_KIND]
    result.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Too small to say much" in report
    assert "<img" not in report


def test_simulated_pairs_give_the_truth(tmp_path):
    outbreak = simulate_pairs(Disease(), PairList(400), np.random.default_rng(0))
    write_outbreak(outbreak, tmp_path)
    result = epipool.fit(tmp_path)
    assert result.settled
    for key in ("generation_time.mean", "shedding.presymptomatic_share", "serial_interval.sd"):
        row = result.summary.loc[key]
        assert abs(row["mean"] - outbreak.truth[key]) < 2.5 * row["sd"] < 0.3 * row["mean"]
    assert share_inside(result.to_json()["checks"]["serial_intervals"]) > 0.85


def test_counts_of_tests_give_the_curve():
    days, truth = SENSITIVITY_DAYS[7:30], PCR.sensitivity()[7:30]
    positive = np.random.default_rng(0).binomial(200, truth)
    result = epipool.fit(
        pd.DataFrame({"days_since_onset": days, "tested": 200, "positive": positive})
    )
    document = result.to_json()
    curve = (
        pd.DataFrame(document["curves"]["sensitivity.test.since_onset"]).set_index("day").loc[days]
    )
    assert result.settled
    assert np.all(np.abs(curve["mean"] - truth) < 3.5 * curve["sd"])
    assert document["checks"]["positives.test"]["observed"] == pytest.approx(positive / 200)
    assert share_inside(document["checks"]["positives.test"]) > 0.85


def test_a_list_that_the_family_cannot_fit_shows_it():
    frame = pd.DataFrame({"delay": [2, 3, 12, 13], "count": [60, 50, 50, 60]})
    check = pd.DataFrame(epipool.fit(frame).to_json()["checks"]["delays"])
    assert check["observed"].sum() == pytest.approx(220)
    assert check.query("observed > upper")["observed"].sum() == pytest.approx(220)


def test_kucirkas_counts_give_the_published_figures(real_data, refitter):
    result = fit_study(read_study(real_data / "kucirka", KUCIRKA), FitOptions(), refitter).result
    curve = result.posterior.curves()["sensitivity.test.since_onset"]
    at_onset, later = (curve["mean"][curve["day"].index(day)] for day in (0, 3))
    assert result.causes == ()
    assert 0.35 < at_onset < 0.82
    assert 0.71 < later < 0.88


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"found_by": "luck"}, "found_by"),
        ({"growth_rate": 9}, "growth_rate"),
        ({"priors": {"incubation.speed": 1}}, "no parameter"),
        ({"tests": [1]}, "a path or a DataFrame"),
    ],
)
def test_a_mistake_is_a_value_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        epipool.fit(pd.DataFrame({"delay": [4]}), **arguments)


def test_swabs_with_no_exposure_dates_leave_incubation_open_above(real_data, refitter, monkeypatch):
    # The longer run only sharpens the posterior SD, which `make validate` checks.
    monkeypatch.setattr("epipool.fitting.exact_rounds._LENGTHS", (1,))
    options = FitOptions(Model(families={"sensitivity.pcr": "plateau"}))
    result = fit_study(read_study(real_data / "hellewell"), options, refitter).result
    (cause,) = result.causes
    assert "from above" in cause.message
    assert "--prior incubation.mean" in cause.action
    assert 5.3 < result.posterior.summary()["incubation.mean"]["lower"] < 6.1


def test_an_authors_family_may_lie_in_another_folder(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from epipool_models.families.builtin import lognormal as mine\n"
    )
    result = epipool.fit(
        pd.DataFrame({"delay": [3, 4, 5, 6] * 5}), incubation=f"{tmp_path}/mine.py:mine"
    )
    assert result.summary["mean"]["incubation.mean"] == pytest.approx(4.5, abs=0.2)
    assert str(tmp_path) not in str(result.to_json())
