"""The refit's guards, on pools built to trip them."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import RefitFailed, Refitter
from epipool_server.refit.effort import DRAFT
from epipool_server.refit.marginal_likelihood import log_marginal_likelihood
from epipool_server.refit.surface import TRUSTED_GAIN, Surface

MODEL = Model(LAYOUT := Layout())
SHARE = LAYOUT.blocks["asymptomatic_share"].coordinates.start


@pytest.fixture(scope="module")
def drafts():
    refitter = Refitter(DRAFT)
    return refitter, refitter.refit(MODEL, Likelihood.zero(LAYOUT.dimension), None, 0).publication


def pool_on_the_share(prior, slope, curvature):
    along = np.eye(LAYOUT.dimension)[SHARE]
    point = LAYOUT.coordinates(prior.expansion)
    return Likelihood.expanded(
        point, 0, slope * along, curvature * np.diag(along), phones=1, infections=50
    )


def test_a_distant_posterior_is_held_back_and_says_so(drafts):
    refitter, prior = drafts
    published = refitter.refit(MODEL, pool_on_the_share(prior, 350, -400), prior, 0).publication
    assert any("limited" in cause for cause in published.report["diagnostics"]["causes"])
    # The prior's mean is 0.36, and the quadratic peaks at 0.99.
    assert 0.5 < published.report["summary"]["asymptomatic_share"]["mean"] < 0.9


def test_upward_curvature_is_kept_nearby_and_cannot_run_away(drafts):
    pool = pool_on_the_share(drafts[1], 0, 100)
    centre = LAYOUT.coordinates(drafts[1].expansion)
    near, far = centre + np.outer([0.1, 10], np.eye(LAYOUT.dimension)[SHARE])
    surface = Surface.of(pool, centre)
    assert surface(near) == pytest.approx(pool(near), rel=0.01)
    assert surface(far) < 0 < TRUSTED_GAIN < pool(far)


@pytest.mark.parametrize(
    ("tally", "error", "reason"),
    [("looped_infections", 0.2, "loops"), ("quiet_assumed", 0.1, "unpublished")],
)
def test_errors_that_no_pool_shrinks_widen_what_is_reported(drafts, tally, error, reason):
    refitter, prior = drafts
    hazard = LAYOUT.blocks["shedding_hazard"].coordinates
    point = LAYOUT.coordinates(prior.expansion)
    scale = np.zeros(LAYOUT.dimension)
    scale[hazard] = point[hazard] / np.linalg.norm(point[hazard])

    def published(count):
        tallies = {"phones": 1, "infections": 1e4, tally: count}
        pool = Likelihood.expanded(point, 0, 0 * scale, -300 * np.outer(scale, scale), **tallies)
        return refitter.refit(MODEL, pool, prior, 0).publication

    plain, widened = published(0), published(1e4)
    narrow, wide = (p.report["summary"]["shedding.total"] for p in (plain, widened))
    added = np.sqrt(wide["sd"] ** 2 - narrow["sd"] ** 2) / narrow["mean"]
    assert added == pytest.approx(error, rel=0.3)
    assert wide["mean"] == pytest.approx(narrow["mean"], rel=0.1)
    assert widened.report["as_sampled"]["shedding.total"]["sd"] == narrow["sd"]
    assert widened.draws_sha256 == plain.draws_sha256
    assert not plain.report["diagnostics"]["widened_for"]
    assert reason in widened.report["diagnostics"]["widened_for"][0]
    # What the pool says nothing of is still the prior, and no wider.
    for key in ("background_rate", "incubation.mean", "shedding.asymptomatic_ratio"):
        assert widened.report["summary"][key]["prior_only"]


def test_a_refit_that_fails_its_diagnostics_gives_no_publication(drafts):
    starved = Refitter(replace(DRAFT, draws=20, tune=20, min_ess=1000, max_rhat=9))
    with pytest.raises(RefitFailed, match="effective draws"):
        starved.refit(MODEL, pool_on_the_share(drafts[1], 0, -10), drafts[1], 0)


def test_the_marginal_likelihood_of_a_normal_model_is_its_closed_form():
    rng, observed = np.random.default_rng(0), np.linspace(-2, 2, 12)
    draws = observed / 2 + rng.standard_normal((2000, 12)) / np.sqrt(2)
    found = log_marginal_likelihood(
        lambda points: -np.sum((points - observed) ** 2, axis=1) / 2, draws, rng
    )
    assert found == pytest.approx(-observed @ observed / 4 - 6 * np.log(2), abs=0.05)
