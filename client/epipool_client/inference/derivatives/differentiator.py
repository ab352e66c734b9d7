"""One phone's log-likelihood, expanded to second order around the published curves.

The gradient is the mean of the states' scores. The Hessian is their covariance, plus the mean of
their own second derivatives.
"""

import math
from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.derivatives.own_terms import RATE_BLOCKS, OwnTerms
from epipool_client.inference.derivatives.pair_slopes import outgoing_slopes
from epipool_client.inference.derivatives.shedding_terms import (
    SHEDDING_BLOCKS,
    hazard_derivatives,
    shedding_terms,
)
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import make_tables
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

# Loops in the network, and the limits of the basis, leave errors about a sixth larger than the
# curvature implies. A phone with contacts raises its likelihood to this power to allow for them.
NETWORK_POWER = 0.75


class Derivatives(NamedTuple):
    value: float
    gradient: Floats
    hessian: Floats
    infected: float
    partners: int  # known partners who were met
    pair_slopes: Floats | None = None  # as `Differentiator.pair_slopes` gives them

    def given(self, selection: "Derivatives") -> "Derivatives":
        """Conditional on the event for which a person was enrolled."""
        return self._replace(
            value=self.value - selection.value,
            gradient=self.gradient - selection.gradient,
            hessian=self.hessian - selection.hessian,
        )


def _consecutive(layout: Layout, blocks: tuple[str, ...]) -> slice:
    first, *_, last = (layout.blocks[name].coordinates for name in blocks)
    return slice(first.start, last.stop)


class Differentiator:
    """Expands one-person logs at `values`. They share the weights and kinds of test of `logs`."""

    def __init__(self, layout: Layout, values: Floats, logs: Logs) -> None:
        self.layout = layout
        self.curves = layout.curves(values)
        self.tables = make_tables(self.curves, logs)
        self._point = layout.coordinates(values)
        self._own = OwnTerms(layout, values, logs.test_kinds)
        self._hazard = hazard_derivatives(layout, values, self.tables.types)
        self._rates = _consecutive(layout, RATE_BLOCKS)
        self._shedding = _consecutive(layout, SHEDDING_BLOCKS)
        self.shedding_size = len(self._hazard[0])

    def pair_slopes(self, logs: Logs, inbox: Inbox) -> Floats:
        """`(partners, steps, shedding coordinates)`: sent to each partner with its messages."""
        weights = first_weights(logs, self.curves, inbox, self.tables)
        return outgoing_slopes(
            weights, logs.events, self.tables, inbox, self._hazard[0]
        ).forward_slopes

    def differentiate(
        self,
        logs: Logs,
        inbox: Inbox | None = None,
        sources: Sources | None = None,
        pair_slopes: Floats | None = None,
        weights: Weights | None = None,
    ) -> Derivatives:
        """A log with contacts needs its inbox, that inbox's sources and its partners' slopes.

        `weights` are its `first_weights`, for a caller that has them.
        """
        inbox = inbox or Inbox.silent(logs)
        weights = weights or first_weights(logs, self.curves, inbox, self.tables)
        signed = np.append(weights.plus.sum(axis=1), weights.never)
        signed[1:] -= weights.minus.sum(axis=1)
        escaped = signed[:0:-1].cumsum()[::-1]
        shed, by_state = None, np.empty((0, self.shedding_size, 0))
        if len(inbox.forward) or len(inbox.pair_forward):
            assert sources is not None
            assert pair_slopes is not None
            shed = shedding_terms(
                logs, self.tables, inbox, sources, pair_slopes, weights, escaped, self._hazard
            )
            by_state = shed.moments.by_state
        own, embedding = (
            self._own.moments(logs, self.tables, weights, by_state),
            self._own.embedding,
        )
        value, gradient, hessian, escape = self._own.constants(logs, own, escaped)

        # A weight's score is that of its state plus that of its cut-off.
        hessian += embedding.T @ own.second @ embedding
        state_sums = own.by_cut_off @ embedding
        cut_off_scores = np.zeros_like(state_sums)
        cut_off_scores[1:, self._rates] = escape.cumsum(axis=0)
        if shed:
            at, crossed = self._shedding, own.with_shedding @ embedding
            value += shed.value
            gradient[at] += shed.gradient
            hessian[at, at] += shed.hessian + shed.moments.second
            hessian[at] += crossed
            hessian[:, at] += crossed.T
            state_sums[:, at] = shed.moments.by_cut_off
            cut_off_scores[1:, at] = shed.escape.cumsum(axis=0)
        mean = state_sums.sum(axis=0) + signed @ cut_off_scores
        half = cut_off_scores.T @ (state_sums + signed[:, None] * cut_off_scores / 2)
        return Derivatives(
            value + math.log(weights.normaliser),
            gradient + mean,
            hessian + half + half.T - np.outer(mean, mean),
            float(own.belief.sum()),
            int(logs.events.pair_weight.any(axis=1).sum()),
            shed.forward_slopes if shed else None,
        )

    def likelihood(self, derivatives: Derivatives, **tallies: float) -> Likelihood:
        power = NETWORK_POWER if tallies.get("contact_weight") else 1.0
        value, gradient, hessian = (power * np.asarray(part) for part in derivatives[:3])
        return Likelihood.expanded(
            self._point,
            float(value),
            gradient,
            hessian,
            phones=1,
            infections=derivatives.infected,
            looped_infections=derivatives.infected * (derivatives.partners > 1),
            **tallies,
        )
