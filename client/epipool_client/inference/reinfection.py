"""A second infection, as a weight on each step of exposure (docs/method.md).

A state is then the person's latest infection. It can follow none, or any that had stopped shedding.
"""

import numpy as np

from epipool_client.inference.beliefs import escape_of, stranger_hazard
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import Tables
from epipool_models.curves import Curves, Floats

_MOST_ODDS = 1e30


def _later_tests(logs: Logs, tables: Tables, onsets: int) -> Floats:
    """`(steps, onsets)`: the likelihood ratio of the tests after each step, for each onset."""
    events, ratios = logs.events, np.ones((logs.steps, onsets))
    for step, kind, result in zip(
        events.test_step, events.test_kind, events.test_positive, strict=True
    ):
        position = np.arange(onsets) - (step - tables.test_last_lag[kind])
        covered = (position >= 0) & (position < tables.test_lags[kind])
        ratios[:step, covered] *= tables.test_ratio[kind, result, position[covered] * tables.types]
    return ratios


def odds_of_second(
    logs: Logs, curves: Curves, inbox: Inbox, tables: Tables, weights: Weights, chance: float
) -> Floats:
    """For each step, the odds that an exposure then would be a second one and not the first.

    `weights` are the one person's, with first infections only. `chance` is that of being infected
    by a dose that would have infected them the first time.
    """
    steps, delays = logs.steps, len(curves.incubation)
    first = np.maximum(weights.plus - weights.minus, 0).reshape(steps, delays, -1).sum(axis=2)
    exposure = np.arange(steps)[:, None]
    by_onset = np.zeros((steps, steps + delays))
    by_onset[exposure, exposure + np.arange(delays)] = first

    gap = max(tables.last_lag, 0) + 1
    is_over = np.arange(steps + delays) + gap <= exposure
    # Tests after the second exposure are explained by it, so the first gives them back.
    counted = is_over / np.maximum(_later_tests(logs, tables, steps + delays), 1e-100)
    escape = escape_of(logs, curves, stranger_hazard(logs, inbox))[0, :-1]
    unexposed = escape * weights.survival[:, 0, :-1].prod(axis=0) / weights.normaliser
    if len(inbox.group_states):
        # The last state has no symptoms and the longest incubation, so it affects nobody.
        unexposed = unexposed * inbox.group_states[0, 0, :, -1]
    follows = chance * (counted @ by_onset.T) / np.maximum(unexposed, 1e-100)[:, None]

    odds = np.zeros(steps)
    for _ in range(steps // gap):  # each pass allows one more infection in the chain
        odds = np.minimum(follows @ (1 + odds), _MOST_ODDS)
    return odds
