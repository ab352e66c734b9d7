"""The exact gradient of a network's log-likelihood, as a sum over people and their contacts."""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import rate_multiples
from epipool_client.inference.derivatives.events import RATE_BLOCKS, outcomes_of
from epipool_client.inference.derivatives.hazard import SHEDDING_BLOCKS, hazard_derivatives
from epipool_client.inference.expectations import Expectations
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import UNSEEN, Layout


class Scores(NamedTuple):
    """Of a batch. All are linear in the log-likelihood, so one batch's can be taken from another's.

    value: `(people,)`, each one's part of the Bethe log-likelihood.
    own: `(people, values)`, the slope in each root, of everything but logged contact.
    sent: `(people, lags * types)`, the slope in each hazard, of the transmissions from them.
    strangers: `(contacts, shedding coordinates)`, the score of each contact, both ways.
    pairs: `(pairs, shedding coordinates)`, the score of transmitting to each partner.
    """

    value: Floats
    own: Floats
    sent: Floats
    strangers: Floats
    pairs: Floats


def _by_owner(rows: Floats, start: np.ndarray) -> Floats:
    sums = np.zeros((len(start) - 1, *rows.shape[1:]))
    owners = np.flatnonzero(np.diff(start))
    sums[owners] = np.add.reduceat(rows, start[owners]) if len(owners) else 0
    return sums


class Scorer:
    """Scores at `values`, for tables of that many `types`."""

    def __init__(self, layout: Layout, values: Floats, types: int) -> None:
        self.layout, self.values, self._types = layout, values, types
        self.roots = layout.roots(values)
        self.hazard_slopes, self.hazard_bends = hazard_derivatives(layout, values, types)
        first, *_, last = (layout.blocks[name].coordinates for name in SHEDDING_BLOCKS)
        self.shedding = slice(first.start, last.stop)

    def _own(self, logs: Logs, found: Expectations, tilt: Floats) -> tuple[Floats, Floats]:
        """Each one's log-likelihood if they were never infected, and the slopes in the roots."""
        blocks, seen, events = self.layout.blocks, logs.observations, logs.events
        value, slopes = np.zeros(logs.people), np.zeros((logs.people, len(self.roots)))

        def count(name: str, no: Floats, yes: Floats | float) -> Floats:
            """Takes how often an event did not happen and did. Returns the log chance of each."""
            at = blocks[name].values
            logs_of, by_outcome, _ = outcomes_of(self.roots[at], 1)
            slopes[:, at] = np.c_[no] * by_outcome[0] + np.c_[yes] * by_outcome[1]
            return np.asarray(logs_of[:, 0])

        by_state = found.by_state.reshape(logs.people, -1, 2, self._types // 2).sum(axis=3)
        mass, at = by_state.sum(axis=2), blocks["incubation"].values
        slopes[:, at] = 2 * (mass / self.roots[at] - np.c_[mass.sum(axis=1)] * self.roots[at])
        count("asymptomatic_share", *by_state.sum(axis=1).T)

        escaped, at = found.escaped, blocks[UNSEEN].values
        for name, times in zip(RATE_BLOCKS, rate_multiples(logs), strict=True):
            count(name, np.vecdot(times, escaped), 0.0)
        pressed, shedding = seen.pressure * escaped, blocks["shedding_hazard"].values
        slopes[:, at] = -2 * self.roots[at] * np.c_[pressed.sum(axis=1)]
        slopes[:, shedding] = -2 * self.roots[shedding] * self.roots[at] ** 2 * (pressed @ tilt)

        true = seen.reported / np.sin(self.roots[blocks["false_onset_rate"].values]) ** 2
        explained = np.vecdot(found.by_onset, true / np.maximum(true + 1 - seen.watched, 1e-300))
        reports = seen.reported.sum(axis=1)
        quiet = seen.watched.sum(axis=1) - reports
        value += count("false_onset_rate", quiet, reports - explained) @ [quiet, reports]

        results = np.zeros(found.tested.shape[:3])
        taker = np.repeat(np.arange(logs.people), np.diff(events.test_start))
        np.add.at(results, (taker, events.test_kind, events.test_positive), 1)
        for index, kind in enumerate(logs.test_kinds):
            name = f"sensitivity.{kind}"
            lags = len(blocks[name].basis)
            tested = found.tested[:, index, :, : lags * self._types]
            tested = tested.reshape(logs.people, 2, lags, -1).sum(axis=3)[..., ::-1]
            count(name, tested[:, 0], tested[:, 1])
            false = results[:, index] - tested.sum(axis=2)
            value += results[:, index] @ count(f"false_positive_rate.{kind}", *false.T)
        return value, slopes

    def scores(
        self, logs: Logs, inbox: Inbox, found: Expectations, told: Floats, tilt: Floats
    ) -> Scores:
        """`told` is the backward ratio that each stranger holds from this person, or else NaN.
        `tilt` is the `Pressure.tilt_on` the logs' steps.

        A transmission is scored by its sender, from that ratio. Where the threshold has kept the
        ratio out of date, the receiver, who knows both, makes up the difference.
        """
        events = logs.events
        escaped = found.escaped.ravel()[logs.contact_key]
        as_told = (1 - inbox.forward) * (told - 1) / (1 + inbox.forward * (told - 1))
        missed = np.nan_to_num(-escaped - as_told)[:, None] * found.rising
        value, own = self._own(logs, found, tilt)
        value += found.log_normaliser + _by_owner(np.log(found.alone), events.contact_start)
        value += _by_owner(np.log(found.pairs.alone[:, 0]), events.pair_start) / 2
        return Scores(
            value,
            own,
            _by_owner(found.outward + missed, events.contact_start)
            + _by_owner(found.pairs.slopes, events.pair_start),
            (found.outward - escaped[:, None] * found.rising) @ self.hazard_slopes.T,
            found.pairs.slopes @ self.hazard_slopes.T,
        )
