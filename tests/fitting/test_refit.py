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


def pool_on_the_share(prior, slope, curvature, infections=50, **tallies):
    along = np.eye(LAYOUT.dimension)[SHARE]
    point = LAYOUT.coordinates(prior.expansion)
    return Likelihood.expanded(
        point,
        0,
        slope * along,
        curvature * np.diag(along),
        phones=1,
        infections=infections,
        **tallies,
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


@pytest.mark.parametrize(("infections", "flagged"), [(20, False), (2000, True)])
def test_loops_unsettle_a_pool_once_it_is_large_enough_for_their_bias_to_show(
    drafts, infections, flagged
):
    refitter, prior = drafts
    pool = pool_on_the_share(prior, 0, -10, infections=infections, looped_infections=infections / 2)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert any("as a group" in cause for cause in diagnostics["causes"]) == flagged


@pytest.mark.parametrize(("updated", "flagged"), [(1000, True), (2000, False)])
def test_old_phones_unsettle_a_pool_where_much_infection_is_unseen(drafts, updated, flagged):
    refitter, prior = drafts
    routes = {"home_infections": updated / 2, "unseen_infections": updated / 2}
    pool = pool_on_the_share(prior, 0, -10, infections=2000, **routes)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert any("first release" in cause for cause in diagnostics["causes"]) == flagged


@pytest.mark.parametrize(("quiet", "flagged"), [(0, False), (5, True)])
def test_unpublished_keys_unsettle_a_very_large_pool(drafts, quiet, flagged):
    refitter, prior = drafts
    pool = pool_on_the_share(prior, 0, -10, infections=50_000, quiet_assumed=quiet)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert any("unpublished" in cause for cause in diagnostics["causes"]) == flagged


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
