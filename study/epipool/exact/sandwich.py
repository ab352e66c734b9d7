"""Allowing for one person's tests being alike, by a sandwich over people (docs/method.md).

It is the curvature adjustment of Chandler and Bate (2007), as Ribatet et al. (2012) use it in a
posterior.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from epipool.records import Study
from epipool_models.curves import Floats


def repeated_kinds(study: Study) -> set[str]:
    """The kinds of test that anyone took more than once."""
    taken = Counter(zip(study.tests.person.tolist(), study.tests.kind, strict=True))
    return {kind for (_, kind), count in taken.items() if count > 1}


class Sandwich(NamedTuple):
    """The likelihood at a point is taken to be the model's at `centre + (point - centre) @ shrink`.

    design_effect: the most by which it multiplies a variance.
    """

    centre: Floats
    shrink: Floats
    design_effect: float

    @classmethod
    def unadjusted(cls, size: int) -> "Sandwich":
        return cls(np.zeros(size), np.eye(size), 1.0)

    @classmethod
    def of(
        cls, draws: Floats, pointwise: Floats, counts: Floats, adjusted: Sequence[int]
    ) -> "Sandwich":
        """From posterior `draws` of standard normal parameters, of which some are to be `adjusted`.

        `pointwise` is each draw's log-likelihood of each record, and `counts` the people with it.
        """
        centre, block = draws.mean(axis=0), np.ix_(adjusted, adjusted)
        precision = np.linalg.inv(np.atleast_2d(np.cov(draws.T)))
        # The slope of a regression on the draws is the score, averaged over the posterior.
        scores = (pointwise.T @ (draws - centre) @ precision / (len(draws) - 1))[:, adjusted]
        people = counts.sum()
        scores -= counts @ scores / people
        # Scores at the fit are too small, by the parameters that the data and not the prior set.
        fitted = max(len(adjusted) - np.trace(np.linalg.inv(precision[block])), 1)
        variance = (scores.T * counts) @ scores * people / max(people - fitted, people / 2)
        effects, axes = linalg.eigh(variance + np.eye(len(adjusted)), precision[block])
        # Tests of one person are not less alike than those of two, so a lower effect is noise.
        effects = np.maximum(effects, 1)
        shrink = np.eye(len(centre))
        shrink[block] = (axes / np.sqrt(effects) @ np.linalg.inv(axes)).T
        return cls(centre, shrink, float(effects.max()))

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.centre + (points - self.centre) @ self.shrink)
