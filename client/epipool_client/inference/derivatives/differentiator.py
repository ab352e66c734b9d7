"""The log-likelihood of someone with no contacts, such as a listed case, to second order.

The gradient is the mean of the states' scores. The Hessian is their covariance, plus the mean of
their own second derivatives. Both are exact.
"""

import math
from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.derivatives.own_terms import RATE_BLOCKS, OwnTerms
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import make_tables
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class Derivatives(NamedTuple):
    value: float
    gradient: Floats
    hessian: Floats
    infected: float

    def given(self, selection: "Derivatives") -> "Derivatives":
        """Conditional on the event for which a person was enrolled."""
        return self._replace(
            value=self.value - selection.value,
            gradient=self.gradient - selection.gradient,
            hessian=self.hessian - selection.hessian,
        )


class Differentiator:
    """Expands one-person logs at `values`. They share the kinds of test of `logs`."""

    def __init__(self, layout: Layout, values: Floats, logs: Logs) -> None:
        self.curves = layout.curves(values)
        self.tables = make_tables(self.curves, logs)
        self._point = layout.coordinates(values)
        self._own = OwnTerms(layout, values, logs.test_kinds)
        self._rates = [layout.blocks[name].coordinates.start for name in RATE_BLOCKS]

    def differentiate(self, logs: Logs) -> Derivatives:
        weights = first_weights(logs, self.curves, Inbox.silent(logs), self.tables)
        signed = np.append(weights.plus.sum(axis=1), weights.never)
        signed[1:] -= weights.minus.sum(axis=1)
        escaped = signed[:0:-1].cumsum()[::-1]
        own, embedding = self._own.moments(logs, self.tables, weights), self._own.embedding
        value, gradient, hessian, escape = self._own.constants(logs, own, escaped)

        # A weight's score is that of its state plus that of its cut-off.
        hessian += embedding.T @ own.second @ embedding
        state_sums = own.by_cut_off @ embedding
        cut_off_scores = np.zeros_like(state_sums)
        cut_off_scores[1:, self._rates] = escape.cumsum(axis=0)
        mean = state_sums.sum(axis=0) + signed @ cut_off_scores
        half = cut_off_scores.T @ (state_sums + signed[:, None] * cut_off_scores / 2)
        return Derivatives(
            value + math.log(weights.normaliser),
            gradient + mean,
            hessian + half + half.T - np.outer(mean, mean),
            float(own.belief.sum()),
        )

    def likelihood(self, derivatives: Derivatives) -> Likelihood:
        return Likelihood.expanded(
            self._point, *derivatives[:3], phones=1, infections=derivatives.infected
        )
