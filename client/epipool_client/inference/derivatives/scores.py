"""The exact gradient of a network's log-likelihood, as a sum over people and their contacts.

It is the posterior mean of the gradient of the log joint, equation 6 of Tang (2020).
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epipool_client.inference.beliefs import outside_rates, rate_multiples
from epipool_client.inference.derivatives import calibration
from epipool_client.inference.derivatives.hazard import SHEDDING_BLOCKS, hazard_derivatives
from epipool_client.inference.evidence import laboratory, onsets, results, testing
from epipool_client.inference.expectations import Expectations
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.predictions import predict
from epipool_client.inference.tables import hazard_by_type, make_tables
from epipool_models.curves import Curves, Floats
from epipool_models.quadratic.calibration import CALIBRATION
from epipool_models.quadratic.layout import Layout

_STEP = 1e-7  # of a one-sided difference, which will do as chances are all but linear in values

_Chances = Callable[[Curves], Floats]


class Scores(NamedTuple):
    """Of a batch. All are linear in the log-likelihood, so one batch's can be taken from another's.

    value: `(people,)`, each one's part of the Bethe log-likelihood.
    own: `(people, values)`, the gradient in each root, of everything but logged contact.
    sent: `(people, lags * types + 1)`, an edge's gradient, summed over their transmissions.
    strangers: `(contacts, shedding coordinates)`, the score of each contact, both ways.
    pairs: `(pairs, shedding coordinates)`, the score of transmitting to each partner.
    calibration: `(people, CALIBRATION)`, the tallies of observed against predicted.
    """

    value: Floats
    own: Floats
    sent: Floats
    strangers: Floats
    pairs: Floats
    calibration: Floats


def _by_owner(rows: Floats, start: Integers) -> Floats:
    """Each person's sum of their rows."""
    sums, owning = np.zeros((len(start) - 1, *rows.shape[1:])), np.diff(start) > 0
    sums[owning] = np.add.reduceat(rows, start[:-1][owning])
    return sums


def _state_prior(curves: Curves) -> Floats:
    """`(incubation steps, with symptoms or without)`."""
    share = curves.asymptomatic_share
    return np.outer(curves.incubation / curves.incubation.sum(), [1 - share, share])


def _escapes(curves: Curves) -> Floats:
    """The chances of escaping each outside rate, and one unit of the force of infection."""
    return np.append(1 - outside_rates(curves), np.exp(-curves.unseen_reproduction))


class Scorer:
    """Scores at `values`, for tables of that many `types`."""

    def __init__(self, layout: Layout, values: Floats, types: int) -> None:
        self.layout, self.values, self._types = layout, values, types
        self.curves, self.roots = layout.curves(values), layout.roots(values)
        self.hazard_jacobian, self.hazard_hessians = hazard_derivatives(layout, values, types)
        # To the coordinates of shedding, and last to the log of the whole hazard.
        hazard = hazard_by_type(self.curves)[::-1].ravel()
        self._projection = np.column_stack([self.hazard_jacobian[:, :-1].T, hazard])
        places = np.arange(layout.dimension)
        self.shedding = np.hstack([places[layout.blocks[n].coordinates] for n in SHEDDING_BLOCKS])
        self._inside = layout.values(self.roots)  # where no chance is quite 0 or 1
        self._nudged = cache(self._nudged_curves)
        self._jacobians: dict[Hashable, Floats] = {}
        self._differencing = threading.Lock()  # or each of a study's threads would do it all

    def _nudged_curves(self, start: int, stop: int) -> Curves:
        values = self._inside.copy()
        values[start:stop] += _STEP * np.arange(1, stop - start + 1)
        return self.layout.curves(values)

    def _jacobian(self, chances: _Chances, key: Hashable) -> Floats:
        """`(cells, values)`: the derivative of the log of each chance in each root."""
        with self._differencing:
            if key not in self._jacobians:
                self._jacobians[key] = self._differences(chances)
        return self._jacobians[key]

    def _differences(self, chances: _Chances) -> Floats:
        here = chances(self._nudged(0, 0)).ravel()

        def change(start: int, stop: int) -> Floats:
            return (chances(self._nudged(start, stop)).ravel() - here) / _STEP

        cells = np.maximum(here, 1e-300)
        jacobian = np.zeros((len(cells), len(self.roots)))
        for block in self.layout.blocks.values():
            if change(block.values.start, block.values.stop).any():
                for value in range(block.values.start, block.values.stop):
                    jacobian[:, value] = change(value, value + 1) / cells
        in_root = np.where(self.layout.arcsine, np.sin(2 * self.roots), 2 * self.roots)
        return np.asarray(jacobian * in_root)

    def _evidence(
        self, logs: Logs, found: Expectations
    ) -> Iterator[tuple[_Chances, Hashable, tuple[Floats, Floats]]]:
        """Each kind of own evidence: its chances, a name for those, and its `expected_counts`."""
        curves, true_onset = self.curves, found.by_onset[:, : logs.steps, 0]
        yield onsets.chances, onsets, onsets.expected_counts(curves, logs.observations, true_onset)
        for kind in testing.kinds_of(curves):
            counts = testing.expected_counts(curves, logs, kind, found.by_onset)
            yield partial(testing.chances, kind=kind), (testing, kind), counts
        for kind in laboratory.kinds_of(curves):
            counts = laboratory.expected_counts(curves, logs, kind)
            yield partial(laboratory.chances, kind=kind), (laboratory, kind), counts
        for index, kind in enumerate(logs.test_kinds):
            lags = len(self.curves.tests[kind].sensitivity)
            tested = found.tested[:, index, :, : lags * self._types]
            by_lag = tested.reshape(logs.people, 2, lags, -1).sum(axis=3)[..., ::-1].swapaxes(1, 2)
            counts = results.expected_counts(curves, logs, kind, by_lag)
            yield partial(results.chances, kind=kind), (results, kind), counts

    def _own(
        self, logs: Logs, found: Expectations, force_gradient: Floats
    ) -> tuple[Floats, Floats]:
        """Each one's log-likelihood if they were never infected, and the gradient in the roots."""
        escaped, value = found.escaped, np.zeros(logs.people)
        forced = logs.observations.force * escaped
        states = found.by_state.reshape(logs.people, -1, self._types // 2).sum(axis=2)
        escapes = np.column_stack([*np.vecdot(rate_multiples(logs), escaped), forced.sum(axis=1)])
        gradient = states @ self._jacobian(_state_prior, _state_prior)
        gradient += escapes @ self._jacobian(_escapes, _escapes)
        for chances, key, (counts, uninfected) in self._evidence(logs, found):
            gradient += counts.reshape(logs.people, -1) @ self._jacobian(chances, key)
            value += uninfected
        at = self.layout.blocks["shedding_hazard"].values
        gradient[:, at] -= (
            2 * self.roots[at] * self.curves.unseen_reproduction * (forced @ force_gradient)
        )
        return value, gradient

    def scores(
        self,
        logs: Logs,
        inbox: Inbox,
        found: Expectations,
        told: Floats,
        force_gradient: Floats,
        checked: ArrayLike = True,
    ) -> Scores:
        """`told` is the backward ratio that each stranger holds from this person, or else NaN.
        `force_gradient` is the `ForceOfInfection.log_gradient_on` the logs' steps.
        `checked` says whose evidence counts in the check of fit.

        A transmission is scored by its sender, from that ratio. Where the threshold has kept the
        ratio out of date, the receiver, who knows both, makes up the difference.
        """
        events = logs.events
        escaped = found.escaped.ravel()[logs.contact_key]
        as_told = (1 - inbox.forward) * (told - 1) / (1 + inbox.forward * (told - 1))
        missed = np.nan_to_num(-escaped - as_told)
        of_contacts = partial(_by_owner, start=events.contact_start)
        of_pairs = partial(_by_owner, start=events.pair_start)
        # Contacts are many, so their gradients are projected before anything else is done to them.
        outward, rising = found.outward @ self._projection, found.rising @ self._projection
        weights = logs.weights[events.contact_weight]
        for projected in (outward, rising):
            projected[:, -1] *= np.log(np.where(weights > 0, weights, 1))
        sent = np.column_stack(
            [
                of_contacts(found.outward + missed[:, None] * found.rising),
                of_contacts(outward[:, -1] + missed * rising[:, -1]),
            ]
        )
        both_ways = outward - escaped[:, None] * rising

        value, own = self._own(logs, found, force_gradient)
        value += found.log_normaliser + of_contacts(np.log(found.alone))
        value += of_pairs(np.log(found.pairs.alone[:, 0])) / 2
        tallies = np.zeros((logs.people, len(CALIBRATION)))
        if np.any(checked):
            predicted = predict(logs, self.curves, inbox, make_tables(self.curves, logs))
            tallies = calibration.tallies(logs, predicted) * np.reshape(checked, (-1, 1))
            at = self.layout.blocks["excess_positives"].values.start
            own[:, at] = calibration.excess_positives(logs, predicted) * np.asarray(checked)
        return Scores(
            value,
            own,
            sent + of_pairs(found.pairs.gradients),
            both_ways[:, :-1] + both_ways[:, -1:] * self.hazard_jacobian[:, -1],
            found.pairs.gradients @ self.hazard_jacobian.T,
            tallies,
        )
