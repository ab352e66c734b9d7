"""The inner loop of one person's scores for a log with no contacts.

A state here is an exposure step, an incubation period and whether it is symptomatic: the level of
infectiousness is summed out. Scores are taken against an uninfected person.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.jit import kernel, lanes, rows
from epipool_client.inference.logs import Events
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


class OwnMoments(NamedTuple):
    """Rows are those of `fixed`, then the false onset rate, then each kind of test's."""

    second: Floats  # (rows, rows)
    by_cut_off: Floats  # (steps + 1, rows)
    belief: Floats  # (steps, incubation steps * 2)
    tested: Floats  # (kinds, negative or positive, lags * 2): the belief in each lag, summed


@kernel
def own_moments(
    weights: Weights,
    events: Events,
    tables: Tables,
    fixed: Floats,
    by_onset: Floats,
    by_test: Floats,
) -> OwnMoments:
    """The scores come in three forms.

    fixed: `(rows, incubation steps * 2)`, the same for every exposure step.
    by_onset: an onset vector that starts on step 0.
    by_test: `(kinds, negative or positive, rows, lags * 2)`, from the last lag to the first.
    """
    steps, levels, states = len(weights.plus), tables.types // 2, fixed.shape[1]
    kinds, test_rows = len(by_test), by_test.shape[2]
    first_test = len(fixed) + 1
    size = first_test + kinds * test_rows
    second = np.zeros((size, size))
    by_cut_off, belief = np.zeros((steps + 1, size)), np.empty((steps, states))
    scores, weighted = np.empty((size, states)), np.empty((size, states))
    scores[: len(fixed)] = fixed
    vectors = np.zeros((size, len(by_onset)))
    vectors[len(fixed)] = by_onset
    test = len(events.test_step) - 1
    for step in range(steps - 1, -1, -1):
        while test >= 0 and events.test_step[test] > step:
            kind = events.test_kind[test]
            start = 2 * (events.test_step[test] - tables.test_last_lag[kind])
            count = min(start + 2 * tables.test_lags[kind], len(by_onset)) - max(start, 0)
            for row in range(test_rows):
                source = by_test[kind, events.test_positive[test], row, max(-start, 0) :]
                target = vectors[first_test + kind * test_rows + row, max(start, 0) :]
                for i in lanes(max(count, 0)):
                    target[i] += source[i]
            test -= 1
        for row in rows(len(fixed), size):
            source, target = vectors[row, 2 * step :], scores[row]
            for i in lanes(states):
                target[i] = source[i]
        plus, minus, mass = np.zeros(states), np.zeros(states), belief[step]
        for level in range(levels):
            before, through = weights.plus[step, level::levels], weights.minus[step, level::levels]
            for i in lanes(states):
                plus[i] += before[i]
                minus[i] += through[i]
                mass[i] = plus[i] - minus[i]
        for row in rows(0, size):
            source, target = scores[row], weighted[row]
            for i in lanes(states):
                target[i] = source[i] * mass[i]
        by_cut_off[step] += scores @ plus
        by_cut_off[step + 1] -= scores @ minus
        second += weighted @ scores.T

    tested, infected = np.zeros((kinds, 2, by_test.shape[3])), np.zeros(len(by_onset))
    step = 0
    for test in range(len(events.test_step)):
        while step < min(events.test_step[test], steps):
            source, target = belief[step], infected[2 * step :]
            for i in lanes(states):
                target[i] += source[i]
            step += 1
        kind = events.test_kind[test]
        start = 2 * (events.test_step[test] - tables.test_last_lag[kind])
        count = min(start + 2 * tables.test_lags[kind], len(by_onset)) - max(start, 0)
        source = infected[max(start, 0) :]
        target = tested[kind, events.test_positive[test], max(-start, 0) :]
        for i in lanes(max(count, 0)):
            target[i] += source[i]
    return OwnMoments(second, by_cut_off, belief, tested)
