"""The log marginal likelihood of a model, by bridge sampling (Meng and Wong 1996)."""

from collections.abc import Callable

import numpy as np

from epipool_models.curves import Floats

_ITERATIONS = 50


def log_marginal_likelihood(
    log_likelihood: Callable[[Floats], Floats], draws: Floats, rng: np.random.Generator
) -> float:
    """`draws` are posterior draws of parameters whose prior is standard normal."""
    fitted, held_out = draws[: len(draws) // 2], draws[len(draws) // 2 :]
    mean, factor = fitted.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(fitted.T)))

    def log_ratio(points: Floats) -> Floats:
        whitened = np.linalg.solve(factor, (points - mean).T).T
        prior_over_proposal = np.sum(whitened**2 - points**2, axis=1) / 2
        total = log_likelihood(points) + prior_over_proposal + np.log(np.diag(factor)).sum()
        return np.asarray(np.nan_to_num(total, nan=-np.inf))

    at_posterior = log_ratio(held_out)
    at_proposal = log_ratio(mean + rng.standard_normal(held_out.shape) @ factor.T)
    estimate = float(np.median(at_posterior))
    for _ in range(_ITERATIONS):
        above = np.exp(at_proposal - np.logaddexp(at_proposal, estimate)).mean()
        below = np.exp(estimate - np.logaddexp(at_posterior, estimate)).mean()
        estimate += float(np.log(above / below))
    return estimate
