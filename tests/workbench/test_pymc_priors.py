"""Priors and incubation families that come from PyMC."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import epipool
from epipool.simulation import CaseList, Disease, simulate_cases, write_study
from epipool_models.families import incubation_family
from epipool_models.families.compiled import evaluate, pm
from epipool_models.families.model import Model
from epipool_models.families.model_file import format_model, read_model
from epipool_models.families.registry import ModelError, find_family
from epipool_models.families.standard import NAMES
from epipool_server.local import LocalService
from tests.workbench.helpers import run
from validation.centralised import centralised_fit

Z = np.linspace(-3.1, 3.1, 15)


@pytest.mark.parametrize(
    ("name", "distribution", "reference"),
    [
        ("incubation.mean", lambda: pm.Gamma.dist(2, 0.5), stats.gamma(2, scale=2)),
        ("incubation.mean", lambda: pm.Uniform.dist(2, 9), stats.uniform(2, 7)),
        ("incubation.mean", lambda: pm.Normal.dist(1, 2), stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("asymptomatic_share", lambda: pm.Beta.dist(0.7, 3), stats.beta(0.7, 3)),
        ("shedding.start", lambda: pm.StudentT.dist(4, mu=-2), stats.t(4, -2)),
    ],
)
def test_a_prior_has_its_distributions_quantiles_within_its_bounds(name, distribution, reference):
    stored = json.dumps(Model(priors={name: distribution()}).to_json())
    prior = Model.from_json(json.loads(stored)).parameters[name]
    assert prior.at(Z) == pytest.approx(reference.ppf(stats.norm.cdf(Z)), rel=5e-3)
    assert prior.standard(prior.at(Z)) == pytest.approx(Z, abs=1e-6)


def test_a_gamma_prior_agrees_with_a_centralised_fit(tmp_path, capsys):
    study = simulate_cases(Disease(), CaseList(25, cut_off=False), np.random.default_rng(0)).study
    write_study(study, tmp_path)
    gamma = {"alpha": 40, "beta": 10}
    reference = centralised_fit(study, "lognormal", gamma)
    assert (
        centralised_fit(study, "lognormal").errors(
            {key: {"mean": mean, "sd": sd} for key, (mean, sd) in reference.summary.items()}
        )[0]
        > 0.5
    )  # so the prior matters
    result = epipool.fit(tmp_path, priors={"incubation.mean": pm.Gamma.dist(**gamma)})
    prior = "incubation.mean=Gamma(alpha=40, beta=10)"
    typed = json.loads(run(capsys, f"fit {tmp_path} --json --prior {prior!r}")[1])
    for summary in (result.to_json()["summary"], typed["summary"]):
        mean_error, sd_error = reference.errors(summary)
        assert mean_error < 0.1
        assert sd_error < 0.05


def test_a_model_file_names_a_distribution_and_a_service_publishes_it(tmp_path, refitter):
    line = 'mean = { distribution = "Gamma", mu = 5, sigma = 1 }'
    (path := tmp_path / "model.toml").write_text(
        f'version = 1\n[incubation]\nfamily = "Wald"\n{line}'
    )
    with LocalService(read_model(path), refitter=refitter) as service:
        report = service.publish_prior().publication.report
    assert line in format_model(report["model"])
    row = report["summary"]["incubation.mean"]
    assert [row["mean"], row["sd"]] == pytest.approx([5, 1], abs=0.05)


def test_a_distribution_from_python_survives_a_model_file(tmp_path):
    model = Model(priors={"incubation.cv": pm.Beta.dist(4, 6)})
    (path := tmp_path / "model.toml").write_text(format_model(model.to_json()))
    assert read_model(path).parameters == model.parameters


def test_a_familys_own_prior_takes_its_bounds_from_the_distribution():
    family = incubation_family(a=pm.Gamma.dist(2, 1), b=pm.Beta.dist(2, 2), c=pm.Normal.dist(9, 1))(
        lambda a, b, c: pm.Gamma.dist(a, b)
    )
    bounds = [(prior.minimum, prior.maximum) for prior in family.parameters.values()]
    assert bounds == [(0, np.inf), (0, 1), (-np.inf, np.inf)]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"distribution": "Gama", "mu": 5}, "'Gama' is not one of PyMC's"),
        ({"distribution": "Poisson", "mu": 5}, "continuous"),
        ({"distribution": "Gamma", "mean": 5}, "Gamma does not take"),
        ({"distribution": "Gamma", "mu": "5", "sigma": 1}, "must be numbers"),
        ({"distribution": "Normal", "mu": 5, "sigma": -1}, "PyMC cannot use"),
        ({"distribution": "Normal", "mu": -50, "sigma": 1}, "almost none of it"),
        ({"quantiles": [1, 2, 3]}, "81 rising quantiles"),
        ("Gamma", "a 95% interval or a PyMC distribution"),
    ],
)
def test_a_bad_prior_names_its_cause(given, cause):
    with pytest.raises(ModelError, match=f"the prior of incubation.mean: .*{cause}"):
        Model(priors={"incubation.mean": given}).to_json()


@pytest.mark.parametrize("name", NAMES)
def test_each_of_pymcs_families_has_the_mean_and_spread_of_its_parameters(name):
    family, days = find_family("incubation", name), np.linspace(1e-6, 200, 40_001)
    density = evaluate(family, days, np.array([[6.0, 0.2][: len(family.parameters)]]))[0]
    total, mean, square = (integrate.simpson(density * days**k, x=days) for k in range(3))
    assert [total, mean] == pytest.approx([1, 6], rel=2e-3)
    if "cv" in family.parameters:
        assert np.sqrt(square - mean**2) == pytest.approx(1.2, rel=0.01)
