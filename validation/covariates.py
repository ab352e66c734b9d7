"""Effects of two covariates on the incubation period: against a centralised fit, and the truth."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epipool.fitting.fit import FitOptions, fit_study
from epipool.records import YES, People, Study, Tests
from epipool.simulation import Disease
from epipool.simulation.pairs import PairList, simulate_pairs
from epipool_models.families.model import Model
from epipool_server.refit import Refitter
from validation.centralised import integrated_cdf
from validation.references import sampled
from validation.results import Results, table

TRUTH = {("variant", "omicron"): 0.7, ("age", "per_unit"): 1.005}
SEEDS, _PAIR_SEEDS = range(1200, 1240), range(1240, 1250)
_CASES, _MEAN_AGE = 500, 45


def _covariates(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each case's values and multiple. The later variant's cases are younger, which confounds."""
    omicron = rng.random(count) < 0.3
    age = np.clip(np.rint(rng.normal(_MEAN_AGE - 10 * omicron, 18)), 1, 95)
    variant_effect, age_effect = TRUTH.values()
    values = np.array([np.where(omicron, "omicron", "delta").tolist(), age.tolist()], object).T
    return values, variant_effect**omicron * age_effect ** (age - _MEAN_AGE)


def _delays(multiples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In whole days, from an exposure at any time of its day."""
    count = len(multiples)
    return np.asarray(np.floor(multiples * rng.lognormal(1.6, 0.43, count) + rng.random(count)))


def simulated_cases(seed: int, count: int = _CASES) -> Study:
    rng = np.random.default_rng(seed)
    values, multiples = _covariates(count, rng)
    exposure, length = rng.integers(40, size=count), rng.integers(1, 5, count)
    start, onset = exposure - rng.integers(length), exposure + _delays(multiples, rng)
    people = People(
        ids=tuple(map(str, range(count))),
        exposure=np.column_stack([start, start + length]).astype(float),
        onset=np.column_stack([onset, onset + 1]),
        followed=np.full((count, 2), np.nan),
        infected=np.full(count, YES, np.int8),
        index_case=np.zeros(count, np.bool_),
        covariates=values,
    )
    return Study(people, Tests.none(), None, covariates=("variant", "age"))


def simulated_pairs(seed: int) -> Study:
    rng = np.random.default_rng(seed)
    outbreak = simulate_pairs(Disease(), PairList(_CASES), rng)
    values, multiples = _covariates(_CASES, rng)
    onset = np.c_[outbreak.exposure_day + _delays(multiples, rng)] + np.array([0, 1])
    people = replace(outbreak.study.people, onset=onset, covariates=values)
    return replace(outbreak.study, people=people, covariates=("variant", "age"))


def centralised_effects(study: Study, draws: int) -> dict[tuple[str, str], tuple[float, float]]:
    """Each effect's mean and SD, from one PyMC model that has no grid."""
    people, priors = study.people, Model().parameters
    assert people.covariates is not None
    omicron, age = (
        (people.covariates[:, 0] == "omicron") * 1.0,
        people.covariates[:, 1].astype(float),
    )
    corners = np.maximum(people.onset[:, [1, 1, 0, 0]] - people.exposure[:, [0, 1, 0, 1]], 1e-9)

    def build() -> None:
        mean, cv = (
            pm.LogNormal(name, *priors[f"incubation.{name}"].location_and_scale)
            for name in ("mean", "cv")
        )
        by_age = pm.Deterministic("age", pt.exp(pm.Normal("for two SDs") / (2 * age.std())))
        by_variant = pm.LogNormal("variant", 0, 1)
        own = mean * by_variant ** (omicron - omicron.mean()) * by_age ** (age - age.mean())
        chance = integrated_cdf("lognormal", corners, own[:, None], cv) @ np.array([1.0, -1, -1, 1])
        pm.Potential("cases", pt.log(pt.maximum(chance, 1e-300)).sum())

    # Far from the priors' centre the likelihood underflows, and a chain finds no gradient.
    found = sampled(build, draws, jitter=False)
    return {key: (found[key[0]].mean(), found[key[0]].std()) for key in TRUTH}


def fitted_effects(study: Study, seed: int, refitter: Refitter) -> dict[str, Any]:
    fit = fit_study(study, FitOptions(seed=seed), refitter)
    assert fit.effects
    return {**fit.effects.to_json()["effects"], "settled": not fit.result.causes}


def report(results: Results, refitter: Refitter) -> str:
    fits = {
        name: [
            results.get(f"covariates {seed}", partial(fitted_effects, make(seed), seed, refitter))
            for seed in seeds
        ]
        for name, make, seeds in (
            ("cases", simulated_cases, SEEDS),
            ("pairs", simulated_pairs, _PAIR_SEEDS),
        )
    }
    reference = results.get(
        "covariates centralised",
        lambda: [*centralised_effects(simulated_cases(SEEDS[0]), 4000).values()],
    )
    rows = []
    for ((name, value), truth), (mean, sd) in zip(TRUTH.items(), reference, strict=True):
        first = fits["cases"][0][name][value]
        row = [name, truth, f"{abs(first['mean'] - mean) / sd:.2f}", f"{first['sd'] / sd - 1:+.1%}"]
        for own in fits.values():
            covered = sum(f[name][value]["lower"] <= truth <= f[name][value]["upper"] for f in own)
            row.append(f"{covered} of {len(own)}")
        rows.append(row)
    every = [fit for own in fits.values() for fit in own]
    header = ["covariate", "truth", "error, SDs", "error in SD", "lists covered", "pairs covered"]
    return f"{sum(f['settled'] for f in every)} of {len(every)} settled.\n\n{table(header, rows)}"
