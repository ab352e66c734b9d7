"""Taking a test and entering its result. Each day's outcome is nothing, a negative or a positive.

Symptoms prompt tests whether they are logged or not, so a test tells of them, and a day with no
result tells against an infection. `results.py` has the chance of the result itself.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epipool_client.inference.evidence import RAREST, results
from epipool_client.inference.logs import Integers, Logs
from epipool_models.curves import Curves, Floats, TestCurve

NOTHING, NEGATIVE, POSITIVE = range(3)

# Judgements: for how many days symptoms prompt a test, and a positive changes the habit.
_PROMPTED_DAYS, _DAYS_AFTER_POSITIVE = 10, 28
# What the log shows on a day: it is 0, 1, ... days after a reported onset with no result yet; or as
# soon after one with a negative; or after a positive; or none of these.
_AFTER_NEGATIVE, _AFTER_POSITIVE, _ORDINARY, _SITUATIONS = range(_PROMPTED_DAYS, _PROMPTED_DAYS + 4)


def kinds_of(curves: Curves) -> list[str]:
    """Those that people choose to take. Under a protocol there are none."""
    return [kind for kind, test in curves.tests.items() if test.routine > 1e-9]


def _lags(curves: Curves, kind: str) -> Integers:
    test = curves.tests[kind]
    end = max(test.first_step + len(test.sensitivity), _PROMPTED_DAYS)
    return np.arange(min(test.first_step, 0), end)


def _after_symptoms(curves: Curves, test: TestCurve, entered: Floats) -> Floats:
    """`(days, states)`: the chance of a test for symptoms, given that no result is entered yet.

    Some have had their first test by then, and did not enter its negative.
    """
    delay = np.full(_PROMPTED_DAYS, curves.tested_later)
    delay[:3] = curves.tested_on_day_0, curves.tested_on_day_1, curves.tested_on_day_2
    first = test.prompted * delay * np.append(1, np.cumprod(1 - delay[:-1]))
    hazard = first / np.maximum(1 - first.cumsum() + first, RAREST)
    taken, untested = np.empty((_PROMPTED_DAYS, len(entered))), np.ones(len(entered))
    for day in range(_PROMPTED_DAYS):
        taken[day] = untested * hazard[day] + (1 - untested) * test.repeated
        untested = untested * (1 - hazard[day]) / np.maximum(1 - taken[day] * entered, RAREST)
        untested = np.concatenate([untested[[0, 0, 0]], untested[1:-2]])  # each lag is a day on
    return taken


def chances(curves: Curves, kind: str) -> Floats:
    """`(situations, states, outcomes)`, leaving out the chance of a result that was entered.

    The states are uninfected, and then each lag since onset with symptoms and without.
    """
    test, lags = curves.tests[kind], _lags(curves, kind)
    by_state = results.chances(curves, kind)[:, results.POSITIVE]
    excess = np.zeros(len(lags))
    excess[test.first_step - lags[0] :][: len(by_state) - 1] = by_state[1:] - by_state[0]
    # Before onset, some have not yet been exposed.
    unexposed = np.append(0, curves.incubation.cumsum() / curves.incubation.sum())
    excess *= 1 - unexposed[np.clip(1 - lags, 0, len(unexposed) - 1)]
    positive = by_state[0] + np.append(0, excess.repeat(2))
    entered = positive + curves.logged_negatives * (1 - positive)

    prompted = np.zeros((_SITUATIONS, len(positive)))
    prompted[:_PROMPTED_DAYS] = _after_symptoms(curves, test, entered)
    prompted[_AFTER_NEGATIVE] = test.repeated
    days = np.arange(_PROMPTED_DAYS)
    unreported = 1 + 2 * (days - lags[0])  # the states with symptoms that began on those days
    prompted[_ORDINARY, unreported] = prompted[days, unreported]
    taken = test.routine + (1 - test.routine) * prompted
    taken[_AFTER_POSITIVE] = test.after_positive
    return np.stack([1 - taken * entered, taken * curves.logged_negatives, taken], axis=-1)


@lru_cache(maxsize=16)
def _log_chances(curves: Curves, kind: str) -> tuple[Floats, Floats]:
    """For each cell of situation and outcome: if uninfected, and `(lags, 2)` ratios to that."""
    table = np.log(np.maximum(chances(curves, kind), RAREST)).swapaxes(1, 2)
    table = table.reshape(3 * _SITUATIONS, -1)
    return table[:, 0], (table[:, 1:] - table[:, :1]).reshape(len(table), -1, 2)


def _days_since(happened: np.ndarray, wait: int = 0) -> Integers:
    """For each step, counting from `wait` steps after the latest on which it happened."""
    steps = np.arange(happened.shape[1])
    began = np.pad(happened, ((0, 0), (wait, 0)))[:, : len(steps)]
    return np.asarray(steps - np.maximum.accumulate(np.where(began, steps, -(10**6)), axis=1))


def _cells(logs: Logs, kind: str) -> tuple[Integers, Floats]:
    """Each step's cell, and the share of it that counts."""
    events, seen = logs.events, logs.observations
    at = np.repeat(np.arange(logs.people), np.diff(events.test_start)), events.test_step
    positive, outcome = np.zeros((2, logs.people, logs.steps), dtype=np.int64)
    np.maximum.at(positive, at, events.test_positive)
    own = events.test_kind == (*logs.test_kinds, kind).index(kind)
    np.maximum.at(outcome, (at[0][own], at[1][own]), NEGATIVE + events.test_positive[own])
    ill_for = _days_since(np.diff(seen.reported > 0, prepend=False) & (seen.reported > 0))
    situation = np.where(_days_since(outcome, 1) < ill_for, _AFTER_NEGATIVE, ill_for)
    situation[ill_for >= _PROMPTED_DAYS] = _ORDINARY
    situation[_days_since(positive, 1) < _DAYS_AFTER_POSITIVE] = _AFTER_POSITIVE
    return 3 * situation + outcome, np.where(outcome, seen.testing > 0, seen.testing)


def by_onset(curves: Curves, logs: Logs) -> Floats:
    """`(people, steps + incubation steps, with symptoms or without)`: the likelihood ratio."""
    onsets = logs.steps + len(curves.incubation)
    total = np.zeros((logs.people, onsets, 2))
    for kind in kinds_of(curves):
        (cells, shares), lags = _cells(logs, kind), _lags(curves, kind)
        by_lag = _log_chances(curves, kind)[1].swapaxes(0, 1)[:, cells] * shares[..., None]
        for lag, part in zip(lags.tolist(), by_lag, strict=True):
            first, stop = max(lag, 0), min(onsets + lag, logs.steps)
            if first < stop:
                total[:, first - lag : stop - lag] += part[:, first:stop]
    return np.exp(total)


def expected_counts(
    curves: Curves, logs: Logs, kind: str, posterior: Floats
) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood if they were never infected.

    `posterior` is of each step of onset and type, in the shape that `by_onset` gives.
    """
    (cells, shares), lags = _cells(logs, kind), _lags(curves, kind)
    in_cell = (cells[:, None] == np.arange(3 * _SITUATIONS)[:, None]) * shares[:, None]
    padded = np.pad(posterior, ((0, 0), (lags[-1], -lags[0]), (0, 0)))
    by_lag = sliding_window_view(padded, len(lags), axis=1)[:, : logs.steps, :, ::-1]
    infected = in_cell @ by_lag.swapaxes(2, 3).reshape(logs.people, logs.steps, -1)
    days = in_cell.sum(axis=2)
    counts = np.concatenate([(days - infected.sum(axis=2))[..., None], infected], axis=2)
    counts = counts.reshape(logs.people, _SITUATIONS, 3, -1).swapaxes(2, 3)
    return counts, days @ _log_chances(curves, kind)[0]
