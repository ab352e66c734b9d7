"""Differential privacy: OpenDP's sampler and accountant."""

import math
from functools import cache
from typing import Any

from epipool_models.private.budget import ILL_AGAINST_WELL
from epipool_models.private.projection import Projection
from epipool_server.settings import Settings

# A judgement, checked by `python -m validation noise`.
# Of an epoch's budget, for the gradient, the curvature and the tallies. The first sets the width.
_SHARES = (0.8, 0.15, 0.05)


def _opendp() -> Any:
    import opendp.prelude as dp

    dp.enable_features("contrib")
    return dp


def _gaussian(scale: float) -> Any:
    """On integers, OpenDP samples the discrete Gaussian exactly."""
    dp = _opendp()
    integers = dp.vector_domain(dp.atom_domain(T="i64"))
    return dp.m.make_gaussian(integers, dp.l2_distance(T=float), scale=scale)


def epsilon_of(rho: float, delta: float) -> float:
    curve = _opendp().c.make_zCDP_to_approxDP(_gaussian(1.0)).map(math.sqrt(2 * rho))
    return float(curve.epsilon(delta)) if rho else 0.0


@cache
def noise_for(epsilon: float, delta: float, share: float) -> tuple[float, ...]:
    """`Projection.noise`, at which a snapshot uses up that share of the budget."""
    from scipy.optimize import brentq

    # A little is held back, so that a phone's own arithmetic never finds the last one too dear.
    rho = 0.999 * brentq(lambda rho: epsilon_of(rho, delta) - epsilon, 1e-12, epsilon, rtol=1e-6)
    return tuple(math.sqrt(ILL_AGAINST_WELL / (2 * rho * share * part)) for part in _SHARES)


def noise_of_epoch(settings: Settings, number: int) -> tuple[float, ...]:
    """Epochs count from 0. Each has `release_growth` times the budget of the one before."""
    shares = [settings.release_growth**each for each in range(settings.releases)]
    return noise_for(settings.epsilon, settings.delta, shares[number] / sum(shares))


def cost_of_epoch(settings: Settings, number: int) -> float:
    """As `Projection.cost` would give it."""
    return sum(1 / (2 * each**2) for each in noise_of_epoch(settings, number))


def draw_noise(projection: Projection) -> list[int]:
    """One aggregator's, for every entry. It alone would be enough."""
    drawn = [0] * len(projection.limits)
    for group, scale in zip(projection.groups, projection.noise, strict=False):
        drawn[group] = _gaussian(scale * projection.unit)(drawn[group])
    return drawn
