"""One phone's log-likelihood, expanded to second order around the published curves.

The gradient is the mean of the states' scores. The Hessian is their covariance, plus the mean of
their own second derivatives.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.own_terms import RATE_BLOCKS, own_terms
from epipool_client.inference.pair_slopes import outgoing_slopes
from epipool_client.inference.shedding_terms import (
    SHEDDING_BLOCKS,
    hazard_derivatives,
    shedding_terms,
)
from epipool_client.inference.tables import make_tables
from epipool_models.curves import Floats
from epipool_models.layout import Layout
from epipool_models.likelihood import Likelihood


class Expansion(NamedTuple):
    value: float
    gradient: Floats
    hessian: Floats
    infected: float
    pair_slopes: Floats | None = None  # as `Expander.pair_slopes` gives them

    def given(self, selection: "Expansion") -> "Expansion":
        """Conditional on the event for which a person was enrolled."""
        return Expansion(
            self.value - selection.value,
            self.gradient - selection.gradient,
            self.hessian - selection.hessian,
            self.infected,
            self.pair_slopes,
        )


class Expander:
    """Expands one-person logs at `values`. They share the weights and kinds of test of `logs`."""

    def __init__(self, layout: Layout, values: Floats, logs: Logs) -> None:
        self.layout = layout
        self.curves = layout.curves(values)
        self.tables = make_tables(self.curves, logs)
        self._point = layout.coordinates(values)
        self._roots = layout.split(layout.roots(values))
        self._hazard = hazard_derivatives(layout, values, self.tables.types)
        self._rates, self._shedding = self._places(RATE_BLOCKS), self._places(SHEDDING_BLOCKS)
        self.shedding_size = len(self._shedding)

    def _places(self, blocks: tuple[str, ...]) -> list[int]:
        every = range(self.layout.dimension)
        return [at for name in blocks for at in every[self.layout.blocks[name].coordinates]]

    def pair_slopes(self, logs: Logs, inbox: Inbox) -> Floats:
        """`(partners, steps, shedding coordinates)`: sent to each partner with its messages."""
        weights = first_weights(logs, self.curves, inbox, self.tables)
        return outgoing_slopes(
            weights, logs.events, self.tables, inbox, self._hazard[0]
        ).forward_slopes

    def expand(
        self,
        logs: Logs,
        inbox: Inbox | None = None,
        sources: Sources | None = None,
        pair_slopes: Floats | None = None,
    ) -> Expansion:
        """A log with contacts needs its inbox, that inbox's sources and its partners' slopes."""
        inbox = inbox or Inbox.silent(logs)
        weights = first_weights(logs, self.curves, inbox, self.tables)
        steps, delays, levels = logs.steps, len(self.curves.incubation), self.tables.types // 2

        def merge_levels(array: Floats) -> Floats:
            return array if levels == 1 else array[:, ::2] + array[:, 1::2]

        def by_cut_off(plus: Floats, minus: Floats) -> Floats:
            out = np.zeros((steps + 1, *plus.shape[1:]))
            out[:-1] += plus
            out[1:] -= minus
            return out

        plus, minus = merge_levels(weights.plus), merge_levels(weights.minus)
        cut_off_weight = by_cut_off(plus.sum(axis=1), minus.sum(axis=1))
        cut_off_weight[-1] += weights.never
        escaped = cut_off_weight[:0:-1].cumsum()[::-1]
        belief = (plus - minus).reshape(steps, delays, 2)
        own = own_terms(self.layout, self._roots, logs, belief, escaped)
        value, gradient, hessian = own.value + np.log(weights.normaliser), own.gradient, own.hessian

        # Three groups of scores: of the state, of the cut-off, and through backward messages.
        places = self._places(tuple(own.scores))
        scores = np.concatenate(
            [np.broadcast_to(s, (*belief.shape, s.shape[-1])) for s in own.scores.values()], axis=-1
        ).reshape(steps, delays * 2, -1)
        flat = scores.reshape(-1, len(places))
        moment = np.zeros_like(hessian)
        moment[np.ix_(places, places)] = (flat.T * belief.ravel()) @ flat
        cut_off_sums = np.zeros((steps + 1, len(gradient)))
        sums = np.stack([plus, minus], axis=1) @ scores
        cut_off_sums[:, places] = by_cut_off(sums[:, 0], sums[:, 1])
        cut_off_scores = np.zeros_like(cut_off_sums)
        cut_off_scores[1:, self._rates] = own.escape.cumsum(axis=0)

        forward_slopes = None
        if len(inbox.forward) or len(inbox.pair_forward):
            assert sources is not None
            assert pair_slopes is not None
            shed = shedding_terms(
                logs, self.tables, inbox, sources, pair_slopes, weights, escaped, self._hazard
            )
            at, forward_slopes = self._shedding, shed.forward_slopes
            moment[np.ix_(at, at)] = shed.moments.second
            crossed = shed.moments.by_state.reshape(len(at), -1) @ flat
            moment[np.ix_(at, places)], moment[np.ix_(places, at)] = crossed, crossed.T
            cut_off_sums[:, at] = shed.moments.by_cut_off
            cut_off_scores[1:, at] = shed.escape.cumsum(axis=0)
            value += shed.value
            gradient[at] += shed.gradient
            hessian[np.ix_(at, at)] += shed.hessian

        mean = cut_off_sums.sum(axis=0) + cut_off_weight @ cut_off_scores
        half = cut_off_scores.T @ (cut_off_sums + cut_off_weight[:, None] * cut_off_scores / 2)
        hessian += moment + half + half.T - np.outer(mean, mean)
        return Expansion(
            float(value), gradient + mean, hessian, float(belief.sum()), forward_slopes
        )

    def likelihood(self, expansion: Expansion, **tallies: float) -> Likelihood:
        value, gradient, hessian, infected, _ = expansion
        return Likelihood.expanded(
            self._point, value, gradient, hessian, phones=1, infections=infected, **tallies
        )
