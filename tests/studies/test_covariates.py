"""Effects on the incubation period, against quadrature, finite differences and a grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import epipool
from epipool.errors import InputError
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.regression import Regression
from epipool.fitting.design import Design
from epipool.fitting.fit import FitOptions, model_for
from validation.covariates import simulated_cases, simulated_pairs


def regression(study, refitter):
    model, design = model_for(study, FitOptions()), Design.of(study)
    evidence = ExactLikelihood(study, model.layout)
    return Regression(refitter.prepare(model), evidence, design.matrix, study.people.counts), design


def log_likelihood(corners, mean, cv):
    """Of a lognormal delay between two windows, from the integral of its CDF."""
    sigma = np.sqrt(np.log1p(cv**2))
    z = np.log(corners / mean) / sigma + sigma / 2
    integral = corners * stats.norm.cdf(z) - mean * stats.norm.cdf(z - sigma)
    return np.log(np.maximum(integral @ [1, -1, -1, 1], 1e-300)).sum(axis=-1)


def corners_of(people):
    return np.maximum(people.onset[:, [1, 1, 0, 0]] - people.exposure[:, [0, 1, 0, 1]], 1e-9)


@pytest.mark.parametrize("count", [30, 500])
def test_the_likelihood_is_that_of_each_cases_own_lognormal(refitter, count):
    study = simulated_cases(1, count)
    target, design = regression(study, refitter)
    points, priors = np.random.default_rng(0).normal(0, 0.3, (4, 4)), FitOptions().model.parameters
    expected = [
        log_likelihood(
            corners_of(study.people),
            priors["incubation.mean"].at(point[0]) * np.exp(design.matrix @ point[2:])[:, None],
            priors["incubation.cv"].at(point[1]),
        )
        for point in points
    ]
    assert np.diff(target.log_likelihood(points)) == pytest.approx(np.diff(expected), rel=2e-3)


@pytest.mark.parametrize("make", [simulated_cases, simulated_pairs])
def test_the_gradient_is_that_of_finite_differences(refitter, make):
    study = make(2)
    target, _ = regression(study.only(np.arange(len(study.people.ids)) < 12), refitter)
    point, direction = np.random.default_rng(0).normal(0, 0.3, (2, target.size))
    up, down = (point + step * direction for step in (1e-5, -1e-5))
    heights = [target.log_likelihood(z[None, target.free])[0] - z @ z / 2 for z in (up, down)]
    slope = target.with_gradient(point)[1] @ direction
    assert slope == pytest.approx((heights[0] - heights[1]) / 2e-5, rel=1e-4)


def test_with_no_effect_pairs_have_their_usual_likelihood(refitter):
    target, _ = regression(simulated_pairs(3), refitter)
    points = np.random.default_rng(0).normal(0, 0.3, (3, len(target.free)))
    points[:, -2:] = 0
    values = target.curves.evaluate(points[:, :-2] @ np.eye(target.curves.size)[target.free[:-2]])[
        1
    ]
    usual = target.evidence.log_likelihood(values)
    assert target.log_likelihood(points) == pytest.approx(usual, abs=0.05)


def test_a_small_groups_effect_is_that_of_a_sum_over_a_grid(tmp_path):
    people = simulated_cases(4, 40).people
    later = people.covariates[:, 0] == "omicron"
    frame = pd.DataFrame(
        np.hstack([people.exposure, people.onset]), columns=["EL", "ER", "SL", "SR"]
    )
    result = epipool.fit(
        frame.assign(variant=np.where(later, "<b>2", "<b>1")), covariates="variant"
    )
    assert result.settled
    assert result.effects.loc["variant", "<b>1"].tolist() == [1, 0, 1, 1, False]

    priors, axis = FitOptions().model.parameters, np.linspace(-1, 1, 31)
    mean, cv, log = (each.ravel() for each in np.meshgrid(0.7 * axis, 2.5 * axis, axis))
    own = priors["incubation.mean"].at(mean)[:, None] * np.exp(np.outer(log, later - later.mean()))
    heights = log_likelihood(
        corners_of(people), own[..., None], priors["incubation.cv"].at(cv)[:, None, None]
    )
    weights = special.softmax(heights - (mean**2 + cv**2 + log**2) / 2)
    expected = weights @ np.exp(log)
    sd = np.sqrt(weights @ (np.exp(log) - expected) ** 2)
    found = result.effects.loc["variant", "<b>2"]
    assert found["mean"] == pytest.approx(expected, abs=0.1 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.05)
    first = weights @ own[:, np.argmin(later)]
    assert result.to_json()["reference_case"]["incubation.mean"]["mean"] == pytest.approx(
        first, rel=0.01
    )

    result.save(tmp_path)
    assert "&lt;b&gt;1 (reference)" in (tmp_path / "report.html").read_text()
    assert "<b>1 (reference)" in repr(result)
    assert len(result.arviz["effects"].data_vars) == 2


@pytest.mark.parametrize(
    ("second", "message"), [(lambda first: first, "follows from"), (np.ones_like, "every case")]
)
def test_effects_that_cannot_be_told_apart_are_refused(second, message):
    study = simulated_cases(5, 20)
    age = study.people.covariates[:, 1]
    people = replace(study.people, covariates=np.column_stack([age, second(age)]))
    with pytest.raises(InputError, match=message):
        Design.of(replace(study, people=people))
