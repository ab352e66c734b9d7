"""From the pooled posterior to the exact one (docs/method.md).

Draws that are wider than the pooled posterior are weighed by the exact likelihood, which takes a
few sums over the phones. Where the weights are too uneven for that, NUTS follows its gradient.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from epipool.exact.evidence import ExactLikelihood
from epipool.exact.proposal import Proposal, moments
from epipool.exact.sandwich import Sandwich
from epipool_models.curves import Floats
from epipool_server.refit.effort import FULL
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.marginal_likelihood import log_marginal_likelihood
from epipool_server.refit.prepared import PreparedModel
from epipool_server.refit.sampling import Chains, Sampler

# With this many draws a posterior SD is known to 1.5%, unless its quantity has a very long tail.
_PRECISE = replace(FULL, tune=300, draws=2000, target_accept=0.9)
_MOST_PROPOSALS = 160_000
_MOST_WORK = 1.5e9  # logarithms, at about 5 ns each
# Chosen by trial for speed. The diagnostics, and not these, decide whether draws are kept.
_ADAPTATIONS, _TRIES = 24, 3
_MOST_COMPONENTS, _DRAWS_A_PARAMETER = 16, 30  # of the proposal; and that each needs
_GOOD_SHARE, _LEAST_SHARE = 0.6, 0.08  # of draws that are effective
_MOST_PARETO_K = 0.7  # the usual limit for Pareto-smoothed importance sampling
_DRAWS_AT_ONCE, _SANDWICH_DRAWS = 10_000, 4000


class Target:
    """The exact log posterior, over the standard normal parameters that the evidence bears on."""

    def __init__(self, prepared: PreparedModel, evidence: ExactLikelihood) -> None:
        self.evidence, self.curves = evidence, CurveMap(prepared.model, with_tail=True)
        self.free = list(self.curves.parameters_of(evidence.blocks))
        self.size, self.counts, self.work = self.curves.size, evidence.counts, evidence.work
        self.sandwich = Sandwich.unadjusted(len(self.free))

    def allow_for_repeated_tests(self, standard: Floats) -> None:
        """`standard` are posterior draws that take each test to be independent."""
        tests = [name for name in self.evidence.blocks if name.startswith("sensitivity.")]
        adjusted = [self.free.index(each) for each in self.curves.parameters_of(tests)]
        if adjusted:
            draws = standard[:: len(standard) // _SANDWICH_DRAWS + 1, self.free]
            self.sandwich = Sandwich.of(draws, self.pointwise(draws), self.counts, adjusted)

    def values(self, points: Floats) -> Floats:
        standard = np.zeros((len(points), self.curves.size))
        standard[:, self.free] = points
        return self.curves.evaluate(standard)[1]

    def pointwise(self, points: Floats) -> Floats:
        """`(draws, records)` log-likelihoods, with no sandwich."""
        return self.evidence.pointwise(self.values(points))

    def _unadjusted(self, points: Floats) -> Floats:
        return self.evidence.log_likelihood(self.values(points))

    def _with_gradient(self, standard: Floats) -> tuple[float, Floats]:
        values, jacobian = self.curves.with_jacobian(standard)
        height, by_value = self.evidence.with_gradient(values)
        return height, jacobian @ by_value

    def log_likelihood(self, points: Floats) -> Floats:
        batches = np.array_split(self.sandwich(points), len(points) // _DRAWS_AT_ONCE + 1)
        with np.errstate(all="ignore"):  # a proposal may lie where a family overflows
            found = np.hstack([self._unadjusted(batch) for batch in batches])
        return np.where(np.isfinite(found), found, -np.inf)

    def with_gradient(self, standard: Floats) -> tuple[float, Floats]:
        shrunk = standard.copy()
        shrunk[self.free] = self.sandwich(standard[self.free])
        with np.errstate(all="ignore"):
            height, gradient = self._with_gradient(shrunk)
            gradient[self.free] = self.sandwich.shrink @ gradient[self.free]
            return float(height - standard @ standard / 2), gradient - standard


class Corrected(NamedTuple):
    chains: Chains
    log_evidence: float
    sampler: str
    pareto_k: float | None
    failure: str | None


def _weighed(
    proposal: Proposal, target: Target, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws, and their log importance weights."""
    points, prior_over_proposal = proposal.draw(count, rng)
    return points, target.log_likelihood(points) + prior_over_proposal


def _effective_share(log_weights: Floats) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2) / len(log_weights))


def _tempered(log_weights: Floats) -> Floats:
    """A few draws that hold all the weight would give a proposal that is far too narrow."""
    cap = special.logsumexp(log_weights) - math.log(len(log_weights)) / 2  # as in Ionides (2008)
    log_weights = np.clip(log_weights, -1e12, cap)
    while _effective_share(log_weights) < _LEAST_SHARE / 2:
        log_weights = log_weights * 0.7
    return np.asarray(log_weights)


def _resampled(points: Floats, log_weights: Floats, count: int, rng: np.random.Generator) -> Floats:
    return points[rng.choice(len(points), count, p=special.softmax(log_weights))]


def pareto_k(log_weights: Floats) -> float:
    """The shape of the largest weights' tail. Above 0.7 they miss some of the posterior."""
    largest = np.exp(np.sort(log_weights) - log_weights.max())[-3 * math.isqrt(len(log_weights)) :]
    excess = largest[1:] - largest[0]
    return float(stats.genpareto.fit(excess / excess.mean(), 0.1, floc=0)[0]) if excess.any() else 0


def _adapt(
    target: Target, points: Floats, count: int, rng: np.random.Generator
) -> tuple[Proposal, Floats, float]:
    """Fit the proposal to its own weighted draws until that stops helping.

    Returns it, the draws that it was fitted to, and the share of its last draws that was effective.
    """
    proposal, share, size = Proposal.fitted(points, 1, rng), 0.0, points.shape[1]
    for _ in range(_ADAPTATIONS):
        drawn, log_weights = _weighed(proposal, target, count, rng)
        last, share = share, _effective_share(log_weights)
        log_weights = _tempered(log_weights)
        effective = int(count * _effective_share(log_weights))
        fresh = _resampled(drawn, log_weights, 2 * effective, rng)
        points = np.vstack([points, fresh])[-count:] if last > _LEAST_SHARE / 2 else fresh
        components = np.clip(len(points) // (_DRAWS_A_PARAMETER * size), 1, _MOST_COMPONENTS)
        simple = share > _GOOD_SHARE and len(proposal.shares) == 1
        proposal = Proposal.fitted(points, 1 if simple else int(components), rng)
        if share > _GOOD_SHARE or _GOOD_SHARE / 2 < share < 1.2 * last:
            break
    return proposal, points, share


def _metropolis(log_weights: Floats, draws: int, rng: np.random.Generator) -> np.ndarray:
    """`(chains, draws)` rows: each chain is offered its share of the proposals in turn."""
    thresholds = (log_weights + rng.exponential(size=len(log_weights))).tolist()
    heights, chains = log_weights.tolist(), []
    for offered in np.array_split(np.arange(len(log_weights)), FULL.chains):
        # Starting from a draw of the weighted sample leaves nothing to warm up.
        current, visited = rng.choice(offered, p=special.softmax(log_weights[offered])), []
        for row in offered.tolist():
            if thresholds[row] > heights[current]:
                current = row
            visited.append(current)
        chains.append(np.array(visited)[np.linspace(0, len(visited) - 1, draws).astype(int)])
    return np.array(chains)


def correct(
    prepared: PreparedModel, target: Target, pooled: Floats, seed: int, length: int = 1
) -> Corrected:
    """`pooled` are draws of all the standard normal parameters. `length` multiplies the draws."""
    rng, free, size = np.random.default_rng(seed), target.free, target.size
    if not free:
        evidence = float(target.log_likelihood(np.zeros((1, 0)))[0])
        return Corrected(prepared.prior_chains, evidence, "none", None, None)
    affordable = int(min(_MOST_WORK / target.work, _MOST_PROPOSALS * length))
    effort = _PRECISE if affordable >= 2 * _PRECISE.chains * _PRECISE.draws else FULL
    effort = replace(effort, draws=effort.draws * length)
    draws = effort.chains * effort.draws
    trial = int(np.clip(affordable / 10, 300 * len(free), 1000 * len(free)))
    proposal, rough, share = _adapt(target, pooled[:, free], trial, rng)
    k = None
    for tries in range(1, _TRIES + 1):
        if share <= _LEAST_SHARE / 2:
            break
        count = max(min(int(2 * draws / share), affordable), draws)
        points, log_weights = _weighed(proposal, target, count, rng)
        sampled, k = points[_metropolis(log_weights, effort.draws, rng)], pareto_k(log_weights)
        chains = Chains.of(sampled, free, size, np.zeros(sampled.shape[:2], np.bool_), seed)
        # At the last, as many effective draws will do as NUTS would need.
        wanted = replace(effort, min_ess=draws / 4) if tries < _TRIES else effort
        if k <= _MOST_PARETO_K and not chains.failure(wanted):
            evidence = float(special.logsumexp(log_weights) - math.log(count))
            return Corrected(chains, evidence, "importance", k, None)
        # So many draws show where the proposal is too thin.
        rough, share = _resampled(points, _tempered(log_weights), 2 * draws, rng), 0.7 * share
        proposal = Proposal.fitted(rough, _MOST_COMPONENTS, rng)

    sampler = Sampler(size, tuple(free))
    for attempt in (effort, effort.redoubled()):
        chains = sampler.sample(target.with_gradient, *moments(rough), attempt, seed)
        if not (failure := chains.failure(attempt)):
            break
    sampled = chains.standard.reshape(-1, size)[:, free]
    evidence = log_marginal_likelihood(target.log_likelihood, rng.permutation(sampled)[:2000], rng)
    return Corrected(chains, evidence, "nuts", k, failure)
