"""One refit and its verdict, on pools that are built for the purpose."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from epipool_models.errors import FormatError
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import RefitFailed, Refitter
from epipool_server.refit.effort import DRAFT
from epipool_server.refit.marginal_likelihood import log_marginal_likelihood
from epipool_server.refit.state import FRESH, RefitState
from epipool_server.refit.surface import Surface
from tests.support.findings import codes

MODEL = Model(LAYOUT := Layout())
SHARE = LAYOUT.blocks["asymptomatic_share"].coordinates.start


@pytest.fixture(scope="module")
def drafts():
    refitter = Refitter(DRAFT)
    return refitter, refitter.refit(MODEL, Likelihood.zero(), None, 0).publication


def pool_on_the_share(prior, derivative, curvature, infections=50, **tallies):
    along = np.eye(LAYOUT.dimension)[SHARE]
    point = LAYOUT.coordinates(prior.expansion)
    return Likelihood.expanded(
        LAYOUT.schema,
        point,
        0,
        derivative * along,
        curvature * np.diag(along),
        phones=1,
        infections=infections,
        **tallies,
    )


def share_in(values):
    return LAYOUT.split(values)["asymptomatic_share"].item()


def test_a_distant_mode_is_approached_by_steps_and_says_so(drafts):
    refitter, prior = drafts
    published = refitter.refit(MODEL, pool_on_the_share(prior, 200, -400), prior, 0).publication
    assert "still_moving" in codes(published.report["diagnostics"])
    assert share_in(prior.expansion) < share_in(published.expansion) < share_in(published.mean)


def test_upward_curvature_keeps_its_gradient_and_cannot_run_away(drafts):
    pool = pool_on_the_share(drafts[1], 5, 100)
    centre = LAYOUT.coordinates(drafts[1].expansion)
    near, far = centre + np.outer([1e-4, 10], np.eye(LAYOUT.dimension)[SHARE])
    surface = Surface.of(pool, centre)
    assert surface(near) == pytest.approx(pool(near) - pool(centre), rel=0.01)
    assert surface(far) < 0 < pool(far)


@pytest.mark.parametrize(("infections", "flagged"), [(20, False), (2000, True)])
def test_loops_unsettle_a_pool_once_it_is_large_enough_for_their_bias_to_show(
    drafts, infections, flagged
):
    refitter, prior = drafts
    pool = pool_on_the_share(prior, 0, -10, infections=infections, looped_infections=infections / 2)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert ("loops" in codes(diagnostics)) == flagged


@pytest.mark.parametrize(("updated", "flagged"), [(1000, True), (2000, False)])
def test_old_phones_unsettle_a_pool_where_much_infection_is_unseen(drafts, updated, flagged):
    refitter, prior = drafts
    routes = {"home_infections": updated / 2, "unseen_infections": updated / 2}
    pool = pool_on_the_share(prior, 0, -10, infections=2000, **routes)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert ("old_phones" in codes(diagnostics)) == flagged


@pytest.mark.parametrize(("updated", "flagged"), [(1000, True), (1990, False)])
def test_phones_that_assume_ideal_users_unsettle_a_pool_if_they_are_many(drafts, updated, flagged):
    refitter, prior = drafts
    pool = pool_on_the_share(prior, 0, -10, 2000, contact_weight=1e4, habit_infections=updated)
    diagnostics = refitter.refit(MODEL, pool, prior, 0).publication.report["diagnostics"]
    assert ("ideal_user_evidence" in codes(diagnostics)) == flagged


@pytest.mark.parametrize(("looped", "flagged"), [(0.01, False), (0.1, True)])
def test_a_national_pool_is_judged_against_the_methods_error(drafts, looped, flagged):
    refitter, prior = drafts
    tallies = {"contact_weight": 1e7, "looped_infections": looped * 1e6, "home_infections": 1e6}
    tallies |= {"habit_infections": 1e6, "quiet_assumed": 5}
    pool = pool_on_the_share(prior, 0, -1e6, infections=1e6, **tallies)
    report = refitter.refit(MODEL, pool, prior, 0).publication.report
    assert len(report["diagnostics"]["causes"]) == 1 + flagged  # a draft is always brief
    share = report["summary"]["asymptomatic_share"]
    assert share["method_error"] > 5 * share["sd"]
    assert "method_error" not in report["summary"]["incubation.mean"]


def test_independent_records_have_no_method_error(drafts):
    refitter, prior = drafts
    report = refitter.refit(MODEL, pool_on_the_share(prior, 0, -400), prior, 0).publication.report
    assert not any("method_error" in row for row in report["summary"].values())


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_refit_goes_on_from_a_stored_state_of_each_version(drafts, version):
    refitter, prior = drafts
    stored = (Path(__file__).parents[1] / "fixtures" / f"refit-state-v{version}.json").read_bytes()
    state, pool = RefitState.of_round(prior, stored), pool_on_the_share(prior, 20, -400)
    kept = json.loads(stored) if version > 1 else {}
    if version in (3, 4):
        for part, added in (
            (kept["periods"], "point"),
            (kept["periods"]["boundaries"][0], "latest"),
        ):
            part.setdefault(added, [])
            part.pop("frozen", None)
    assert json.loads(state.encode()) == json.loads(FRESH.encode()) | kept | {"version": 5}
    following = refitter.refit(MODEL, pool, prior, 0, state).publication.expansion
    assert share_in(following) > share_in(prior.expansion)
    with pytest.raises(FormatError, match="not 99"):
        RefitState.of_round(prior, b'{"version": 99}')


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
