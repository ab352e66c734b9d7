"""What the model predicts of each report and result, without knowing it (docs/method.md).

A prediction for a day rests on the person's own earlier days, and on their contacts' messages,
from which their own evidence is divided out. So if the model is right, each error has mean zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import escape_of
from epipool_client.inference.evidence import RAREST, onsets, testing
from epipool_client.inference.groups import own_factors
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import Tables
from epipool_models.curves import Curves, Floats


class Predictions(NamedTuple):
    """report: `(people, steps)`, the chance that an onset is reported.
    positive: for each test, the chance of a positive, given that a result is entered.
    exposure: `(people, steps)`, the chance of exposure by a contact, on their messages alone.
    """

    report: Floats
    positive: Floats
    exposure: Floats


def _without_evidence(logs: Logs) -> Logs:
    seen, events = logs.observations, logs.events
    nothing, ones = np.zeros_like(seen.watched), np.ones_like(seen.watched)
    blank = seen._replace(
        reported=nothing,
        watched=nothing,
        testing=nothing,
        exposure_weight=ones,
        never_weight=ones[:, 0].copy(),
    )
    no_tests = {name: getattr(events, name)[:0] for name in events._fields if "test_" in name}
    no_tests["test_start"] = np.zeros_like(events.test_start)
    return replace(logs, observations=blank, events=events._replace(**no_tests))


def _by_onset(states: Floats) -> Floats:
    """From `(people, steps, incubation steps, 2)` to `(people, steps + incubation steps, 2)`."""
    people, steps, delays, _ = states.shape
    found = np.zeros((people, steps + delays, 2))
    for delay in range(delays):
        found[:, delay : delay + steps] += states[:, :, delay]
    return found


def _log(chances: Floats) -> Floats:
    return np.log(np.maximum(chances, RAREST))


def predict(logs: Logs, curves: Curves, inbox: Inbox, tables: Tables) -> Predictions:
    events, seen, steps = logs.events, logs.observations, np.arange(logs.steps)
    weights = own_factors(_without_evidence(logs), curves, inbox, tables)
    states = np.maximum(weights.states[:, 0] - weights.states[:, 1], 0)
    by_symptoms = np.eye(2).repeat(tables.types // 2, axis=0)
    states = states.reshape(logs.people, logs.steps, -1, tables.types) @ by_symptoms
    prior, uninfected = _by_onset(states), weights.rest.sum(axis=1)

    # Each day's log-likelihood ratio, for each step of onset and type.
    daily = np.zeros((logs.people, logs.steps, *prior.shape[1:]))
    of_onsets = np.log(np.maximum(onsets.by_onset(curves, seen), 1e-300))
    daily[:, steps, steps, 0] = of_onsets
    lag, taker = np.subtract.outer(steps, np.arange(prior.shape[1])), logs.test_taker
    positive, taken = np.zeros((2, len(taker), *prior.shape[1:]))
    if_uninfected, negatives = np.zeros((2, len(taker)))
    for kind in {*logs.test_kinds, *testing.kinds_of(curves)}:
        lags, own = testing.lags_of(curves, kind), logs.is_of_kind(kind)
        row = np.where((lag >= lags[0]) & (lag <= lags[-1]), lag - lags[0] + 1, 0)
        by_lag = testing.positive_by_lag(curves, kind)
        positive[own], if_uninfected[own] = by_lag[row[events.test_step[own]], None], by_lag[0]
        negatives[own] = 1
        if kind in testing.kinds_of(curves):
            habit = np.pad(testing.by_lag(curves, logs, kind), ((0, 0), (0, 0), (1, 0), (0, 0)))
            habit = habit[:, steps[:, None], row]
            daily += habit
            at = taker[own], events.test_step[own]
            taken[own] = habit[at]
            chosen = (seen.testing[at] > 0) & (events.test_laboratory[own] == 0)
            negatives[own] = np.where(chosen, curves.logged_negatives, 1)
    was_positive = events.test_positive > 0
    result = np.where(was_positive[:, None, None], positive, 1 - positive)
    result = (
        _log(result) - _log(np.where(was_positive, if_uninfected, 1 - if_uninfected))[:, None, None]
    )
    np.add.at(daily, (taker, events.test_step), result)

    def posterior(log_ratio: Floats, prior: Floats, uninfected: Floats) -> tuple[Floats, Floats]:
        scale = np.maximum(log_ratio.max(axis=(-2, -1)), 0)
        infected = prior * np.exp(log_ratio - scale[..., None, None])
        uninfected = uninfected * np.exp(-scale)
        whole = infected.sum(axis=(-2, -1)) + uninfected + 1e-300
        return infected / whole[..., None, None], uninfected / whole

    before = daily.cumsum(axis=1) - daily
    true_onset = posterior(before, prior[:, None], uninfected[:, None])[0][:, steps, steps, 0]
    report = onsets.by_step(curves, seen)[..., onsets.REPORT]
    report = seen.watched * (report[..., 0] + true_onset * (report[..., 1] - report[..., 0]))
    # A result follows that day's report, and the choice to take the test.
    known = before[taker, events.test_step] + taken
    known[np.arange(len(taker)), events.test_step, 0] += of_onsets[taker, events.test_step]
    infected, well = posterior(known, prior[taker], uninfected[taker])
    chance = np.sum(infected * positive, axis=(1, 2)) + well * if_uninfected
    outside = escape_of(logs, curves, np.zeros_like(report))
    odds = -np.diff(outside) / np.maximum(outside[:, 1:], 1e-300)
    exposure = states.sum(axis=(2, 3)) - weights.states[:, 1].sum(axis=2) * odds
    return Predictions(report, chance / (chance + negatives * (1 - chance)), exposure.clip(0))
