"""The exact likelihood against integration and enumeration, and finite differences."""

from dataclasses import replace
from itertools import product
from math import inf, nan

import numpy as np
import pytest
from scipy import integrate, stats

from epipool import records
from epipool.exact import correction
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.expansion import messages
from epipool.exact.proposal import Proposal
from epipool.exact.windows import Ascertainment
from epipool.records import People, Study
from epipool_models.families.delays import date_difference_rule
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quadratic.likelihood import Likelihood
from validation.centralised import centralised_fit, incubation_summary

FINE = Layout(step=0.125, incubation_steps=280)
DELAYS = [stats.lognorm(0.4, scale=4), stats.lognorm(0.45, scale=6)]
SMALL = Layout(incubation_steps=6, shedding=Span(-3, 8), tests=(("pcr", Span(-2, 7)),))


def study_of(exposure, onset, cut_off=nan, tests=(), **more):
    def column(window):
        return np.where(np.isinf(window), nan, window).reshape(-1, 2)

    count = len(column(onset))
    people = People(
        tuple(map(str, range(count))),
        column(exposure),
        column(onset),
        column([(nan, cut_off)] * count),
        np.ones(count, np.int8),
        np.zeros(count, bool),
        **{name: value if name == "count" else column(value) for name, value in more.items()},
    )
    days, positive = np.reshape(tests, (-1, 2)).T
    taken = records.Tests(np.zeros(len(days), int), days + 0.5, ("pcr",) * len(days), positive > 0)
    return Study(people, taken, None)


def small_values(seed):
    values = np.random.default_rng(seed).uniform(0.05, 0.9, SMALL.value_count)
    incubation = values[SMALL.blocks["incubation"].values]
    incubation /= incubation.sum()
    return values


def ratio(study, ascertainment, layout=SMALL, values=None):
    values = np.array([small_values(0), small_values(1)]) if values is None else values
    return np.diff(ExactLikelihood(study, layout, ascertainment).log_likelihood(values)).item()


def by_integration(exposure, onset, cut_off, delay, rate, found_by):
    def chance(exposure, onset):
        days = np.linspace(max(exposure[0], -120), min(exposure[1], 80) + 1e-9, 20_001)
        within = delay.cdf(onset[1] - days) - delay.cdf(onset[0] - days)
        return integrate.trapezoid(np.exp(rate * days) * within, days)

    listed = ((-inf, inf), onset) if found_by == "onset" else (exposure, (-inf, cut_off))
    return np.log(chance(exposure, onset) / chance(*listed))


@pytest.mark.parametrize(
    ("exposure", "onset", "cut_off", "rate", "found_by"),
    [
        ((0, 3), (6, 7), inf, 0, "exposure"),
        ((0.3, 0.3), (2.9, 3.6), inf, 0, "exposure"),
        ((0, 3), (5, inf), inf, 0, "exposure"),
        ((0, 3), (-inf, 5), inf, 0, "exposure"),
        ((-inf, 2), (6, 7), inf, 0, "exposure"),
        ((0, 3), (4, 5), 6, 0, "exposure"),
        ((0, inf), (4, 5), 6, 0, "exposure"),
        ((0, 8), (8, 9), inf, 0.2, "exposure"),
        ((0, 8), (8, 9), 10, -0.1, "exposure"),
        ((-60, 3), (4, 5), 6, 0, "exposure"),
        ((-60, 3), (4, 5), 6, 0.05, "exposure"),
        ((-inf, 3), (4, 5), 6, 0.2, "exposure"),
        ((0, 1), (4, 5), 6, 0.2, "onset"),
        ((0, 3), (4, 5), inf, -0.05, "onset"),
        ((-inf, 3), (4, 5), inf, 0.3, "onset"),
    ],
)
def test_a_cases_likelihood_ratio_of_two_diseases(exposure, onset, cut_off, rate, found_by):
    days, rule = date_difference_rule(FINE, with_tail=True)
    values = np.full((2, FINE.value_count), 0.3)
    values[:, FINE.blocks["incubation"].values] = [delay.pdf(days) @ rule for delay in DELAYS]
    found = ratio(study_of(exposure, onset, cut_off), Ascertainment(rate, found_by), FINE, values)
    expected = [by_integration(exposure, onset, cut_off, d, rate, found_by) for d in DELAYS]
    assert found == pytest.approx(np.diff(expected).item(), abs=0.01)


def within(day, window):
    return window[0] <= day < window[1]


SWABS = [(2, False), (4, True), (5, True), (9, False)]


@pytest.mark.parametrize(
    ("exposure", "onset", "rate"),
    [((-inf, inf), (5, 8), 0), ((1, 4), (5, 6), 0.3), ((2, 4), (4, inf), 0)],
)
def test_a_tested_case_is_the_sum_over_its_courses(exposure, onset, rate):
    def enumerated(values):
        part, total = SMALL.split(values), 0
        for exposed, delay in product(range(-10, 20), range(6)):
            chance = part["incubation"][delay] * np.exp(rate * exposed)
            for day, positive in SWABS:
                lag = day - exposed - delay + 2
                is_on_curve = day > exposed and 0 <= lag < 7
                up = (
                    part["sensitivity.pcr"][lag]
                    if is_on_curve
                    else part["false_positive_rate.pcr"][0]
                )
                chance *= up if positive else 1 - up
            total += chance * within(exposed, exposure) * within(exposed + delay, onset)
        return np.log(total)

    expected = enumerated(small_values(1)) - enumerated(small_values(0))
    assert ratio(study_of(exposure, onset, tests=SWABS), Ascertainment(rate)) == pytest.approx(
        expected
    )


ANY = (-inf, inf)


@pytest.mark.parametrize(
    ("first_exposure", "exposure", "onset", "cut_off", "ascertainment"),
    [
        (ANY, ANY, (13, 14), inf, Ascertainment()),
        (ANY, ANY, (9, 10), inf, Ascertainment(0.2)),
        ((6, 9), (9, 12), (12, 15), inf, Ascertainment()),
        ((6, 9), (9, 12), (12, 15), inf, Ascertainment(0.2)),
        ((-inf, 8), (10, inf), (13, 14), inf, Ascertainment(-0.1, "onset")),
        (ANY, ANY, (12, 13), 14, Ascertainment()),
    ],
)
def test_a_pair_is_the_sum_over_its_routes(first_exposure, exposure, onset, cut_off, ascertainment):
    def enumerated(values):
        part, seen, listed = SMALL.split(values), 0, 0
        shedding = -np.expm1(-part["shedding_hazard"])
        for first, lag, second in product(range(6), range(-3, 5), range(6)):
            chance = (
                part["incubation"][[first, second]].prod() * shedding[lag + 3] * (first + lag > 0)
            )
            tilt = np.exp(-ascertainment.growth_rate * first)
            days = (10 - first, 10 + lag, 10 + lag + second)
            seen += chance * tilt * all(map(within, days, (first_exposure, exposure, onset)))
            if ascertainment.found_by == "onset":
                listed += chance * np.exp(-ascertainment.growth_rate * (first + lag + second))
            else:
                listed += chance * (tilt if first_exposure[0] == -inf else 1) * (days[2] < cut_off)
        return np.log(seen / listed)

    study = study_of(
        exposure, onset, cut_off, infector_exposure=first_exposure, infector_onset=(10, 11)
    )
    expected = enumerated(small_values(1)) - enumerated(small_values(0))
    assert ratio(study, ascertainment) == pytest.approx(expected)


STUDIES = {
    "cases": study_of([(0, 3), (1, 2)], [(4, 5), (3, 5)], 5, count=np.array([3, 4])),
    "tests": study_of(ANY, (5, 8), tests=SWABS),
    "pairs": study_of((9, 12), (12, 15), infector_exposure=(6, 9), infector_onset=(10, 11)),
}


@pytest.mark.parametrize("shape", STUDIES)
def test_messages_and_gradients_are_those_of_the_exact_likelihood(shape):
    evidence, values = ExactLikelihood(STUDIES[shape], SMALL, Ascertainment(0.1)), small_values(0)
    direction = np.random.default_rng(2).standard_normal(SMALL.dimension)
    block, length = SMALL.blocks["incubation"], 1e-3

    def moved(change):
        """The incubation curve is made up to one with its present self, as docs/method.md says."""
        found = SMALL.moved(values, change)
        squares = (np.sqrt(values[block.values]) + block.basis @ change[block.coordinates]) ** 2
        found[block.values] = squares + (1 - squares.sum()) * values[block.values]
        return found

    points = np.array([moved(side * length * direction) for side in (-1, 0, 1)])
    behind, here, ahead = evidence.log_likelihood(points)
    derivative, second_derivative = (
        (ahead - behind) / (2 * length),
        (ahead - 2 * here + behind) / length**2,
    )
    for cases_each in (1, 5):
        pool = sum(messages(evidence, values, cases_each), Likelihood.zero())
        point = SMALL.coordinates(values)
        assert pool.tally("phones") == evidence.counts.sum()
        assert pool(point) == pytest.approx(here, abs=1e-3)
        assert (pool.linear - pool.precision @ point) @ direction == pytest.approx(
            derivative, rel=1e-3
        )
        assert -direction @ pool.precision @ direction == pytest.approx(second_derivative, rel=1e-3)
    height, gradient = evidence.with_gradient(values)
    assert height == pytest.approx(here)
    assert gradient @ (points[2] - points[0]) / (2 * length) == pytest.approx(derivative, rel=1e-3)


@pytest.mark.parametrize("sampler", ["importance", "nuts"])
def test_either_sampler_finds_the_exact_posterior_from_a_poor_start(sampler, refitter, monkeypatch):
    onset = np.c_[[3, 4, 4, 6, 7, 9, 15]] + np.array([0.0, 1.0])
    study = study_of([(0, 2)] * len(onset), onset)
    prepared = refitter.prepare(Model(replace(SMALL, incubation_steps=40, tests=())))
    target = correction.Target(prepared, ExactLikelihood(study, prepared.model.layout))
    if sampler == "nuts":
        monkeypatch.setattr(correction, "_MOST_PARETO_K", -inf)
    start = 1.5 + 0.05 * prepared.prior_chains.standard[0]
    found, reference = (
        correction.correct(prepared, target, start, 0),
        centralised_fit(study, "lognormal"),
    )
    parameters = prepared.draws(found.chains.standard.reshape(-1, target.curves.size))[0].parameters
    draws = incubation_summary(
        "lognormal", parameters["incubation.mean"], parameters["incubation.cv"]
    )
    errors = reference.errors({key: {"mean": d.mean(), "sd": d.std()} for key, d in draws.items()})
    assert (found.sampler, found.failure) == (sampler, None)
    assert errors[0] < 0.1
    # With seven cases the tails are so long that a sample's SD is only known to 6%. Logs are tamer.
    for key, (_, sd) in reference.of_logs.items():
        assert np.log(draws[key]).std() == pytest.approx(sd, rel=0.05)
    # The reference does not divide by the two days of each exposure window.
    assert found.log_evidence == pytest.approx(reference.log_evidence - 7 * np.log(2), abs=0.05)


def test_pareto_k_tells_weights_that_miss_a_tail():
    draws = np.random.default_rng(0).standard_normal(40_000)
    narrower, wider = (stats.norm(0, sd).logpdf(draws) + draws**2 / 2 for sd in (0.8, 4))
    assert correction.pareto_k(narrower) < 0.3
    assert correction.pareto_k(wider) > 0.7


def test_a_mixture_follows_a_curved_ridge_and_knows_its_own_density():
    rng = np.random.default_rng(0)

    def log_likelihood(points):
        return -(((points[:, 1] - points[:, 0] ** 2 + 1) / 0.1) ** 2) / 2

    along = np.linspace(-5, 5, 2001)
    # Across the ridge, the likelihood and the prior are both normal.
    evidence = np.trapezoid(
        stats.norm.pdf(along) * stats.norm.pdf(along**2 - 1, scale=np.hypot(1, 0.1)), along
    ) * (0.1 * np.sqrt(2 * np.pi))
    prior = rng.standard_normal((60_000, 2))
    posterior, effective = prior[log_likelihood(prior) > -rng.exponential(size=len(prior))], []
    for components in (1, 12):
        points, log_ratio = Proposal.fitted(posterior, components, rng).draw(50_000, rng)
        weights = np.exp(log_likelihood(points) + log_ratio)
        assert weights.mean() == pytest.approx(evidence, rel=0.04)
        effective.append(weights.mean() ** 2 / np.mean(weights**2))
    assert effective[1] > 4 * effective[0]
