"""A proposal for importance sampling: a mixture of multivariate t's, and a little of the prior.

Several components can follow a curved ridge, such as serial intervals alone leave.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from epipool_models.curves import Floats

_DEGREES_OF_FREEDOM = 6
_PRIOR_SHARE = 0.05  # of proposals, which bounds every weight
_EM_STEPS = 15


def moments(points: Floats) -> tuple[Floats, Floats]:
    covariance = np.atleast_2d(np.cov(points.T, bias=True))
    return points.mean(axis=0), covariance + 1e-12 * np.eye(len(covariance))


class Proposal(NamedTuple):
    """A component's scale is the covariance that was fitted, so it is wider than the normal."""

    shares: Floats
    means: Floats
    factors: Floats  # Cholesky's, of the scales

    @classmethod
    def fitted(cls, points: Floats, components: int, rng: np.random.Generator) -> "Proposal":
        """By expectation-maximisation, from components at random points."""
        size, (centre, covariance) = points.shape[1], moments(points)
        offsets = points - centre
        products = np.einsum("pi,pj->pij", offsets, offsets).reshape(len(points), -1)
        shares, scales = np.full(components, 1 / components), np.array([covariance] * components)
        means = offsets[rng.choice(len(points), components, replace=False)]
        for _ in range(_EM_STEPS if components > 1 else 1):
            precisions = np.linalg.inv(scales)
            linear = np.einsum("kij,kj->ki", precisions, means)
            constant = (
                np.log(shares) - (np.linalg.slogdet(scales)[1] + np.vecdot(linear, means)) / 2
            )
            heights = linear @ offsets.T - precisions.reshape(components, -1) @ products.T / 2
            owned = special.softmax(heights + np.c_[constant], axis=0) + 1e-12
            counts = owned.sum(axis=1, keepdims=True)
            shares, means = counts[:, 0] / counts.sum(), owned @ offsets / counts
            scales = (owned @ products / counts).reshape(scales.shape)
            scales += 1e-12 * np.eye(size) - np.einsum("ki,kj->kij", means, means)
            # A few points' worth of the usual scale keeps a component from collapsing.
            scales += (size / (size + counts))[..., None] * (np.average(scales, 0, shares) - scales)
        return cls(shares, centre + means, np.linalg.cholesky(scales))

    def _log_density(self, points: Floats) -> Floats:
        """Of the t's, but for the constant of a standard normal."""
        size, freedom = points.shape[1], _DEGREES_OF_FREEDOM
        power, terms = (freedom + size) / 2, []
        for share, mean, factor in zip(*self, strict=True):
            whitened = (points - mean) @ np.linalg.inv(factor).T
            height = math.log(share) - np.log(np.diag(factor)).sum()
            terms.append(height - power * np.log1p(np.vecdot(whitened, whitened) / freedom))
        constant = math.lgamma(power) - math.lgamma(freedom / 2) - size * math.log(freedom / 2) / 2
        return np.asarray(constant + special.logsumexp(terms, axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draws, and the log of the prior's density over the proposal's at each."""
        size, freedom = self.means.shape[1], _DEGREES_OF_FREEDOM
        points = rng.standard_normal((count, size))
        shares = [*(1 - _PRIOR_SHARE) * self.shares, _PRIOR_SHARE]
        chosen, stretch = rng.choice(len(shares), count, p=shares), rng.chisquare(freedom, count)
        for number, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            own = chosen == number
            points[own] = mean + points[own] @ factor.T * np.sqrt(freedom / stretch[own, None])
        over_prior = self._log_density(points) + np.vecdot(points, points) / 2
        return points, -np.logaddexp(np.log1p(-_PRIOR_SHARE) + over_prior, np.log(_PRIOR_SHARE))
