import numpy as np
import pytest
from scipy import integrate, special, stats

from epipool_models.families import positive, probability
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.quadratic.basis import smooth_basis
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.surface import Surface

MEAN, CV = 4.0, 0.5
TWINS = {
    "lognormal": stats.lognorm(np.sqrt(np.log1p(CV**2)), scale=MEAN / np.sqrt(1 + CV**2)),
    "gamma": stats.gamma(CV**-2, scale=MEAN * CV**2),
    "weibull": stats.weibull_min(CV**-1.086, scale=MEAN / special.gamma(1 + CV**1.086)),
}


@pytest.mark.parametrize("step", [1.0, 0.5])
@pytest.mark.parametrize("family", TWINS)
def test_incubation_is_the_chance_that_dates_differ(family, step):
    layout = Layout(step, incubation_steps=int(50 / step))
    fixed = {"incubation.mean": (MEAN, MEAN), "incubation.cv": (CV, CV)}
    curves = CurveMap(Model(layout, {"incubation": family}, fixed))
    found = layout.split(curves.evaluate(np.ones((1, curves.size)))[1][0])["incubation"]
    cdf, delays = TWINS[family].cdf, np.arange(len(found))
    expected, _ = integrate.quad_vec(
        lambda part: cdf((delays + 1 - part) * step) - cdf((delays - part) * step),
        0,
        1,
        epsabs=1e-7,
    )
    np.testing.assert_allclose(found, expected, atol=5e-5)
    assert found @ delays * step == pytest.approx(MEAN, abs=1e-3)


@pytest.mark.parametrize("family", TWINS)
def test_the_samplers_gradient_matches_finite_differences(family):
    layout = Layout(0.5, 40, Span(-8, 30), (("pcr", Span(-8, 40)), ("antigen", Span(-4, 20))))
    curves, rng = CurveMap(Model(layout, {"incubation": family})), np.random.default_rng(0)
    point, centre = rng.normal(0, 0.7, (2, curves.size))
    centre = layout.coordinates(curves.evaluate(centre[None])[1][0])
    indefinite = rng.standard_normal((layout.dimension, layout.dimension))
    pooled = Likelihood.expanded(
        layout.schema, centre, 0, rng.standard_normal(layout.dimension), indefinite
    )
    surface = Surface.of(pooled, centre)

    def log_posterior(points):
        return surface(layout.coordinates(curves.evaluate(points)[1])) - (points**2).sum(axis=1) / 2

    nudges = 1e-5 * np.eye(curves.size)
    height, gradient = curves.log_posterior(point, surface)
    assert height == pytest.approx(log_posterior(point[None])[0])
    expected = (log_posterior(point + nudges) - log_posterior(point - nudges)) / 2e-5
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("prior", [positive(2, 9), probability(0.1, 0.99)])
def test_a_prior_puts_95_percent_in_its_interval(prior):
    draws = prior.constrained(stats.norm(*prior.location_and_scale).ppf([0.025, 0.975]))
    assert draws == pytest.approx([prior.lower, prior.upper])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Model(priors={"incubation.maen": (1, 2)}), "no parameter 'incubation.maen'"),
        (Model(priors={"asymptomatic_share": (0.2, 30)}), "between 0.0 and 1.0"),
        (Model(priors={"incubation.mean": (6, 3)}), "backwards"),
        (Model(families={"incubation": "lognormol"}), "lognormal, gamma, weibull"),
        (Model(families={"incubation": "absent.py:family"}), "no such file"),
    ],
)
def test_a_bad_model_names_its_cause(model, cause):
    with pytest.raises(ModelError, match=cause):
        model.to_json()


@pytest.mark.parametrize("span", [(0, 15), (0, 160), (-7, 24), (-14, 400), (0, 3)])
def test_the_basis_is_orthonormal(span):
    basis = smooth_basis(*span, 14, span[1] / 6)
    np.testing.assert_allclose(basis.T @ basis, np.eye(min(span[1], 14)), atol=1e-12)
