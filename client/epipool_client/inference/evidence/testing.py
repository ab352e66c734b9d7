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
PROMPTED_DAYS, DAYS_AFTER_POSITIVE = 10, 28
# What the log shows on a day: it is 0, 1, ... days after a reported onset with no result yet; or as
# soon after one with a negative; or after a positive; or the app advises a test; or none of these.
_AFTER_NEGATIVE, _AFTER_POSITIVE, _ADVISED, _ORDINARY = range(PROMPTED_DAYS, PROMPTED_DAYS + 4)
_SITUATIONS, _NOTHING_TO_EXPLAIN = _ORDINARY + 1, 3 * _ORDINARY + NOTHING


def kinds_of(curves: Curves) -> list[str]:
    """Those that people choose to take. Under a protocol there are none."""
    return [kind for kind, test in curves.tests.items() if test.routine > 1e-9]


def negatives_entered(curves: Curves, kind: str) -> float:
    """By their owner, or by a laboratory."""
    return 1 - (1 - curves.tests[kind].laboratory) * (1 - curves.logged_negatives)


def lags_of(curves: Curves, kind: str) -> Integers:
    test = curves.tests[kind]
    end = max(test.first_step + len(test.sensitivity), PROMPTED_DAYS)
    return np.arange(min(test.first_step, 0), end)


def _after_symptoms(curves: Curves, test: TestCurve, entered: Floats) -> Floats:
    """`(days, states)`: the chance of a test for symptoms, given that no result is entered yet.

    Some have had their first test by then, and did not enter its negative.
    """
    delay = np.full(PROMPTED_DAYS, curves.tested_later)
    delay[:3] = curves.tested_on_day_0, curves.tested_on_day_1, curves.tested_on_day_2
    first = test.prompted * delay * np.append(1, np.cumprod(1 - delay[:-1]))
    hazard = first / np.maximum(1 - first.cumsum() + first, RAREST)
    taken, untested = np.empty((PROMPTED_DAYS, len(entered))), np.ones(len(entered))
    day_before = np.append([0, 0, 0], np.arange(1, len(entered) - 2))  # each state's lag then
    for day in range(PROMPTED_DAYS):
        taken[day] = untested * hazard[day] + (1 - untested) * test.repeated
        untested = untested * (1 - hazard[day]) / np.maximum(1 - taken[day] * entered, RAREST)
        untested = untested[day_before]
    return taken


def positive_by_lag(curves: Curves, kind: str) -> Floats:
    """If uninfected, and then at each of `lags_of`. Before onset, some are not yet exposed."""
    test, lags = curves.tests[kind], lags_of(curves, kind)
    by_state = results.chances(curves, kind)[:, results.POSITIVE]
    excess = np.zeros(len(lags))
    excess[test.first_step - lags[0] :][: len(by_state) - 1] = by_state[1:] - by_state[0]
    unexposed = np.append(0, curves.incubation.cumsum() / curves.incubation.sum())
    excess *= 1 - unexposed[np.clip(1 - lags, 0, len(unexposed) - 1)]
    return np.asarray(by_state[0] + np.append(0, excess))


def chances(curves: Curves, kind: str) -> Floats:
    """`(situations, states, outcomes)`, leaving out the chance of a result that was entered.

    The states are uninfected, and then each lag since onset with symptoms and without.
    """
    test, lags = curves.tests[kind], lags_of(curves, kind)
    positive, negatives = (
        positive_by_lag(curves, kind).repeat(2)[1:],
        negatives_entered(curves, kind),
    )
    entered = positive + negatives * (1 - positive)

    prompted = np.zeros((_SITUATIONS, len(positive)))
    prompted[:PROMPTED_DAYS] = _after_symptoms(curves, test, entered)
    prompted[_AFTER_NEGATIVE] = test.repeated
    days = np.arange(PROMPTED_DAYS)
    unreported = 1 + 2 * (days - lags[0])  # the states with symptoms that began on those days
    prompted[_ORDINARY, unreported] = prompted[days, unreported]
    taken = test.routine + (1 - test.routine) * prompted
    taken[_AFTER_POSITIVE] = test.after_positive
    taken[_ADVISED] = test.advised + (1 - test.advised) * taken[_ORDINARY]
    return np.stack([1 - taken * entered, taken * negatives, taken], axis=-1)


@lru_cache(maxsize=16)
def _log_chances(curves: Curves, kind: str) -> tuple[Floats, Floats]:
    """For each cell of situation and outcome: if uninfected, and `(lags, 2)` ratios to that."""
    table = np.log(np.maximum(chances(curves, kind), RAREST)).swapaxes(1, 2)
    table = table.reshape(3 * _SITUATIONS, -1)
    return table[:, 0], (table[:, 1:] - table[:, :1]).reshape(len(table), -1, 2)


def days_since(happened: np.ndarray, wait: int = 0) -> Integers:
    """For each step, counting from `wait` steps after the latest on which it happened."""
    steps, latest = np.arange(happened.shape[1]), np.full(happened.shape, -(10**6))
    np.copyto(latest[:, wait:], steps[wait:], where=happened[:, : len(steps) - wait] > 0)
    return np.asarray(steps - np.maximum.accumulate(latest, axis=1))


def _cells(curves: Curves, logs: Logs, kind: str) -> tuple[Integers, Floats]:
    """Each step's cell, and the share of it that counts."""
    events, seen = logs.events, logs.observations
    at = logs.test_taker, events.test_step
    positive, outcome = np.zeros((2, logs.people, logs.steps), dtype=np.int64)
    np.maximum.at(positive, at, events.test_positive)
    own = logs.is_of_kind(kind)
    np.maximum.at(outcome, (at[0][own], at[1][own]), NEGATIVE + events.test_positive[own])
    ill_for = days_since(np.diff(seen.reported > 0, prepend=False) & (seen.reported > 0))
    situation = np.where(days_since(outcome, 1) < ill_for, _AFTER_NEGATIVE, ill_for)
    situation[ill_for >= PROMPTED_DAYS] = _ORDINARY
    situation[days_since(positive, 1) < DAYS_AFTER_POSITIVE] = _AFTER_POSITIVE
    situation[(seen.advised > 0) & (curves.tests[kind].advised > 1e-9)] = _ADVISED
    return 3 * situation + outcome, np.where(outcome, seen.testing > 0, seen.testing)


def by_lag(curves: Curves, logs: Logs, kind: str) -> Floats:
    """`(people, steps, lags, with symptoms or without)`: each step's log-likelihood ratio."""
    cells, shares = _cells(curves, logs, kind)
    return np.asarray(_log_chances(curves, kind)[1][cells] * shares[..., None, None])


@lru_cache(maxsize=16)
def _ordinary_days(curves: Curves, kind: str, steps: int) -> Floats:
    """`(steps, steps + lags, 2)`: what each adds to each onset, from the last lag before step 0."""
    ratios = _log_chances(curves, kind)[1][_NOTHING_TO_EXPLAIN, ::-1]
    table, step = np.zeros((steps, steps + len(ratios), 2)), np.arange(steps)[:, None]
    table[step, step + np.arange(len(ratios))] = ratios
    return table


def by_onset(curves: Curves, logs: Logs) -> Floats:
    """`(people, steps + incubation steps, with symptoms or without)`: the likelihood ratio."""
    total = np.zeros((logs.people, logs.steps + len(curves.incubation), 2))
    for kind in kinds_of(curves):
        # Nearly all days are ordinary, and those are one product of matrices.
        (cells, shares), table = (
            _cells(curves, logs, kind),
            _ordinary_days(curves, kind, logs.steps),
        )
        ordinary = cells == _NOTHING_TO_EXPLAIN
        found = (shares * ordinary) @ table.reshape(logs.steps, -1)
        person, step = np.nonzero(shares * ~ordinary)
        ratios = _log_chances(curves, kind)[1][cells[person, step], ::-1]
        at = np.add.outer(person * found.shape[1] + 2 * step, np.arange(2 * ratios.shape[1]))
        ratios = ratios * shares[person, step, None, None]
        found += np.bincount(at.ravel(), ratios.ravel(), found.size).reshape(found.shape)
        onsets = found.reshape(logs.people, -1, 2)[:, lags_of(curves, kind)[-1] :]
        total[:, : onsets.shape[1]] += onsets[:, : total.shape[1]]
    return np.exp(total)


def expected_counts(
    curves: Curves, logs: Logs, kind: str, posterior: Floats
) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood if they were never infected.

    `posterior` is of each step of onset and type, in the shape that `by_onset` gives.
    """
    (cells, shares), lags = _cells(curves, logs, kind), lags_of(curves, kind)
    in_cell = (cells[:, None] == np.arange(3 * _SITUATIONS)[:, None]) * shares[:, None]
    padded = np.pad(posterior, ((0, 0), (lags[-1], -lags[0]), (0, 0)))
    by_lag = sliding_window_view(padded, len(lags), axis=1)[:, : logs.steps, :, ::-1]
    infected = in_cell @ by_lag.swapaxes(2, 3).reshape(logs.people, logs.steps, -1)
    days = in_cell.sum(axis=2)
    counts = np.concatenate([(days - infected.sum(axis=2))[..., None], infected], axis=2)
    counts = counts.reshape(logs.people, _SITUATIONS, 3, -1).swapaxes(2, 3)
    return counts, days @ _log_chances(curves, kind)[0]
