"""One person's tests are alike, so swabbing a few people daily says no more than counting them."""

import json

import numpy as np
import pytest
from scipy import stats

from epipool.cli import main
from epipool.exact.correction import Target
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.sandwich import Sandwich
from epipool.fitting.fit import FitOptions, model_for
from epipool.tables import read_study

CLEARS = stats.lognorm(0.4, scale=12).ppf((np.arange(20) + 0.5) / 20)


@pytest.fixture
def swabs(tmp_path):
    rows = [
        f"p{person},{day},{'positive' if day < clears else 'negative'}"
        for person, clears in enumerate(CLEARS)
        for day in range(28)
    ]
    (path := tmp_path / "swabs.csv").write_text("\n".join(["id,days_since_onset,result", *rows]))
    return path


@pytest.mark.parametrize("copies", [1, 6])
def test_copies_of_each_measurement_have_that_design_effect(copies):
    rng = np.random.default_rng(0)
    measured = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    draws = rng.normal(0, [(200 * copies + 1) ** -0.5, 1], (20_000, 2))
    pointwise = -copies * (measured - draws[:, :1]) ** 2 / 2
    sandwich = Sandwich.of(draws, pointwise, np.ones(200), [0])
    assert sandwich.design_effect == pytest.approx(copies, rel=0.05)
    assert sandwich.shrink == pytest.approx(np.diag([copies**-0.5, 1]), rel=0.03)


def test_the_adjusted_gradient_is_that_of_finite_differences(swabs, refitter):
    study, rng = read_study(swabs), np.random.default_rng(0)
    model = model_for(study, FitOptions())
    target = Target(refitter.prepare(model), ExactLikelihood(study, model.layout))
    size = len(target.free)
    target.sandwich = Sandwich(np.full(size, 0.3), rng.normal(0, 0.2, (size, size)), 1.0)
    point, direction = rng.normal(0, 0.5, (2, target.curves.size))
    up, down = (point + step * direction for step in (1e-5, -1e-5))
    heights = [target.log_likelihood(z[None, target.free])[0] - z @ z / 2 for z in (up, down)]
    slope = target.with_gradient(point)[1] @ direction
    assert slope == pytest.approx((heights[0] - heights[1]) / 2e-5, rel=1e-4)


def test_the_day_by_which_half_have_cleared_is_known_about_as_well_as_a_binomial(swabs, capsys):
    assert main(["fit", str(swabs), "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    curve = document["curves"]["sensitivity.test.since_onset"]
    lower, upper = (curve[end][curve["day"].index(12)] for end in ("lower", "upper"))
    binomial = stats.binomtest(10, 20).proportion_ci(method="wilson")
    assert lower < 0.5 < upper
    assert upper - lower == pytest.approx(binomial.high - binomial.low, rel=0.25)
    assert any("more than once" in line for line in document["corrections"])
