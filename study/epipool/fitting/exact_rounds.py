"""A study of independent records: a few pooled rounds, and then the exact posterior."""

from dataclasses import replace

import numpy as np

from epipool.exact.correction import Target, correct
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.sandwich import repeated_kinds
from epipool.fitting.rounds import FinalRound
from epipool.fitting.unanswerable import one_sided_findings, unbounded_decline_findings
from epipool.records import Study
from epipool_models.families.model import Model
from epipool_models.findings import Finding
from epipool_server.refit import Posterior, Refitter
from epipool_server.refit.convergence import Summary, moves_between, span_findings

# Judgements, checked by `python -m validation studies`.
_NUDGED = 0.8  # of the prior's spread
_LENGTHS, _PRECISION = (1, 5), 0.025


def _speaks_of_incubation(study: Study, posterior: Posterior, summary: Summary) -> bool:
    """Tests by day since onset may only nudge it, and are not to be doubted for that."""
    key = "incubation.median"
    own, prior = (np.log(d.quantities[key]).std() for d in (posterior.draws, posterior.prior))
    nudged = own > _NUDGED * prior and np.isnan(study.people.exposure).all()
    return not (nudged or summary[key]["prior_only"])


def _error_of_sd(study: Study, posterior: Posterior, effective_draws: float) -> float:
    """The relative Monte Carlo error of the posterior SD that has the longest tail."""
    if not _speaks_of_incubation(study, posterior, posterior.summary()):
        return 0.0
    draws = posterior.draws.quantities["incubation.sd"]
    squares = (draws - draws.mean()) ** 2
    return float(squares.std() / (squares.mean() + 1e-300) / (2 * effective_draws**0.5))


def sampler_findings(failure: str | None) -> list[Finding]:
    return [
        Finding(
            "sampler_failed",
            "The data allow too many different answers for the intervals to be worked out.",
            "Narrow the priors with --prior, or try another --incubation.",
            f"The exact posterior could not be sampled: {failure}.",
        )
    ] * bool(failure)


def made_exact(
    pooled: FinalRound,
    model: Model,
    study: Study,
    evidence: ExactLikelihood,
    refitter: Refitter,
    seed: int,
) -> FinalRound:
    """The pooled round's own doubts go, as they were all of its quadratic."""
    prepared, report = refitter.prepare(model), pooled.publication.report
    # If no round of this model could be published, the prior is start enough.
    is_own = report["model"] == prepared.description
    start = pooled.posterior.standard if is_own else prepared.prior_chains.standard[0]
    target = Target(prepared, evidence)
    unadjusted = None
    if target.free and repeated_kinds(study):
        unadjusted = correct(prepared, target, start, seed)
        start = unadjusted.chains.standard.reshape(-1, target.curves.size)
        target.allow_for_repeated_tests(start)
    for length in _LENGTHS:
        chains, log_evidence, sampler, pareto_k, failure = correct(
            prepared, target, start, seed, length
        )
        start = standard = chains.standard.reshape(-1, target.curves.size)
        draws, beyond_span = prepared.draws(standard)
        posterior = Posterior(model, draws, prepared.prior, chains.diverging)
        if sampler != "importance" or _error_of_sd(study, posterior, chains.min_ess) < _PRECISION:
            break
    summary = posterior.summary()
    causes = sampler_findings(failure)
    causes += unbounded_decline_findings(evidence, draws.values)
    if _speaks_of_incubation(study, posterior, summary):
        causes += one_sided_findings(study, target, standard, np.random.default_rng(seed))
    # A longer span mends none of those.
    if not any(each.blocking for each in causes):
        causes += span_findings(beyond_span)
    moves = moves_between(report["summary"], summary)
    informed = [abs(move) for key, move in moves.items() if not summary[key]["prior_only"]]
    diagnostics = {
        "max_rhat": chains.max_rhat,
        "min_ess": chains.min_ess,
        "divergences": int(chains.diverging.sum()),
        "beyond_span": beyond_span,
        "exact": {
            "sampler": sampler,
            "pareto_k": pareto_k,
            "moved": max(informed, default=0.0),
            "design_effect": target.sandwich.design_effect,
        },
    }
    if unadjusted:  # each family has its own adjustment, so only these can be compared
        log_evidence = unadjusted.log_evidence
    report = {
        **report,
        "summary": summary,
        "model": prepared.description,
        "diagnostics": report["diagnostics"] | diagnostics,
        "evidence": report["evidence"] | {"log_evidence": log_evidence},
    }
    return FinalRound(
        replace(pooled.publication, report=report), posterior, pooled.rounds, (*causes,)
    )
