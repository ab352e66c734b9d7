"""`fit --covariate`: how much each covariate lengthens or shortens the incubation period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from epipool.exact.correction import correct
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.regression import Regression
from epipool.exact.windows import Ascertainment
from epipool.fitting.design import Design
from epipool.fitting.exact_rounds import sampler_findings
from epipool.fitting.unanswerable import has_onsets_alone
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_server.refit import Posterior, Refitter
from epipool_server.refit.posterior import describe, is_prior_only

_STARTS, _NUDGE = 2000, 1e-4


@dataclass(frozen=True)
class Effects:
    """Draws, each `(chains, draws)`.

    multiples: by covariate and value. A category's first value is always 1.
    reference_case: the incubation period with those first values, and numbers at their means.
    """

    multiples: Mapping[str, Mapping[str, Floats]]
    reference_case: Mapping[str, Floats]
    prior_only: frozenset[tuple[str, str]]
    findings: tuple[Finding, ...]

    def to_json(self) -> dict[str, Any]:
        effects = {
            name: {
                value: describe(draws.ravel()) | {"prior_only": (name, value) in self.prior_only}
                for value, draws in own.items()
            }
            for name, own in self.multiples.items()
        }
        reference = {key: describe(draws.ravel()) for key, draws in self.reference_case.items()}
        return {"effects": effects, "reference_case": reference}


def _laplace_draws(target: Regression, start: Floats, rng: np.random.Generator) -> Floats:
    """Round the mode, from which the exact sampler starts."""

    def objective(point: Floats) -> tuple[float, Floats]:
        standard = np.zeros(target.size)
        standard[target.free] = point
        height, gradient = target.with_gradient(standard)
        return -height, -gradient[target.free]

    bounds = optimize.Bounds(-8, 8)
    mode = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    hessian = optimize.approx_fprime(mode, lambda point: objective(point)[1], _NUDGE)
    precisions, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    draws = np.zeros((_STARTS, target.size))
    spread = axes / np.sqrt(np.maximum(precisions, 1))
    draws[:, target.free] = mode + rng.standard_normal((_STARTS, len(mode))) @ spread.T
    return draws


def fit_effects(
    study: Study,
    design: Design,
    whole: Posterior,
    ascertainment: Ascertainment,
    refitter: Refitter,
    seed: int,
) -> Effects:
    """`whole` is the posterior with no covariates."""
    people, rng = study.people, np.random.default_rng(seed)
    if people.infector_exposure is not None:  # it would need the infector's own covariates
        unknown = np.full_like(people.infector_exposure, np.nan)
        study = replace(study, people=replace(people, infector_exposure=unknown))
    prepared, terms = refitter.prepare(whole.model), len(design.terms)
    evidence = ExactLikelihood(study, whole.model.layout, ascertainment)
    target = Regression(prepared, evidence, design.matrix, people.counts.astype(float))
    start = np.append(whole.standard.mean(axis=0), np.zeros(terms))[target.free]
    found = correct(prepared, target, _laplace_draws(target, start, rng), seed)

    standard = found.chains.standard
    coefficients, multiples = standard[..., -terms:], dict[str, dict[str, Floats]]()
    for at, (name, value) in enumerate(design.terms):
        first = (
            {design.references[name]: np.ones(standard.shape[:2])}
            if name in design.references
            else {}
        )
        multiples.setdefault(name, first)[value] = np.exp(coefficients[..., at] * design.scales[at])
    average = prepared.draws(standard[..., :-terms].reshape(-1, prepared.curves.size))[0].quantities
    stretch = np.exp(coefficients @ design.reference_case)
    reference = {
        key: draws.reshape(stretch.shape) * stretch
        for key, draws in average.items()
        if key.startswith("incubation.")
    }
    prior = rng.standard_normal(stretch.size)
    unlearnt = (
        term
        for at, term in enumerate(design.terms)
        if is_prior_only(coefficients[..., at].ravel(), prior)
    )
    findings = sampler_findings(found.failure)
    if has_onsets_alone(study):
        findings.append(
            Finding(
                "effects_from_onsets",
                "With onsets alone, any difference in serial intervals is put down to the "
                "infectee's incubation period, though transmission may also have come sooner or "
                "later.",
                "Give the infectees' exposure windows, or compare serial intervals with --by.",
                blocking=False,
            )
        )
    return Effects(multiples, reference, frozenset(unlearnt), tuple(findings))
