import itertools

import numpy as np
import pytest

from epipool_client.inference.beliefs import first_weights, update
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.inference.reinfection import odds_of_second
from epipool_client.inference.tables import make_tables
from epipool_models.curves import Curves, TestCurve

STEPS, RATE, FALSE, CHANCE, GAP = 13, 0.004, 0.002, 0.1, 2
PCR = TestCurve(-1, np.array([0.4, 0.9, 0.8, 0.5, 0.3, 0.2, 0.1, 0.05]), 0.99)
CURVES = Curves(
    np.array([0, 0.6, 0.4]), 0.3, 0, np.full(2, 0.1), np.full(2, 0.05), RATE, FALSE, {"pcr": PCR}
)


def by_enumeration(onsets, tests):
    """The chance that the latest infection began on each step, over all chains of up to three."""
    courses = list(itertools.product(range(STEPS), (1, 2), (True, False)))
    chains, latest, total = [()], np.zeros(STEPS), 0.0
    for chain in chains:
        free = chain[-1][0] + chain[-1][1] + GAP if chain else 0
        if len(chain) < 3:
            chains += [(*chain, course) for course in courses if course[0] >= free]
        weight, start, rate = 1.0, 0, RATE
        for exposure, delay, is_ill in chain:
            weight *= (1 - rate) ** (exposure - start) * rate * CURVES.incubation[delay]
            weight *= 0.7 if is_ill else 0.3
            if is_ill and exposure + delay < STEPS:
                weight *= (exposure + delay in onsets) / FALSE
            start, rate = exposure + delay + GAP, RATE * CHANCE
        weight *= (1 - rate) ** max(STEPS - start, 0)
        for step, _, positive, _ in tests:
            lags = [step - e - delay + 1 for e, delay, _ in chain if e < step]
            chance = PCR.sensitivity[lags[-1]] if lags and 0 <= lags[-1] < 8 else 0.01
            weight *= chance if positive else 1 - chance
        total += weight
        if chain:
            latest[chain[-1][0]] += weight
    return latest / total


@pytest.mark.parametrize(
    ("onsets", "results"),
    [
        ([2, 11], {2: True, 11: True}),
        ([2, 11], {2: True}),
        ([2], {3: True, 8: True, 10: False}),
        ([2, 7, 12], {2: True, 7: True, 12: True}),
    ],
)
def test_the_latest_of_several_infections_is_weighed_as_enumeration_weighs_it(onsets, results):
    tests = [TestResult(step, "pcr", positive) for step, positive in results.items()]
    own = {"tests": tests, "reported": np.isin(np.arange(STEPS), onsets)}
    logs = Logs.of([Log(STEPS, **own)])
    inbox, tables = Inbox.silent(logs), make_tables(CURVES, logs)
    weights = first_weights(logs, CURVES, inbox, tables)
    odds = odds_of_second(logs, CURVES, inbox, tables, weights, CHANCE)
    found = update(Logs.of([Log(STEPS, exposure_weight=1 + odds, **own)]), CURVES, inbox)
    np.testing.assert_allclose(found.exposure[0], by_enumeration(onsets, tests), atol=0.003)
