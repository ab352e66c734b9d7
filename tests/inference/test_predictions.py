"""Each prediction against the ratio of the likelihoods of its two outcomes."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_client.inference.predictions import predict
from epipool_client.inference.tables import make_tables
from tests.inference.test_derivatives import DAY, LAYOUT, STEPS, VALUES

# A test that is positive only after onset, as the predictions average over earlier exposure.
CURVES = LAYOUT.curves(VALUES)
CURVES = replace(CURVES, tests={"pcr": replace(CURVES.tests["pcr"], first_step=1)})
TESTS = [TestResult(3, "pcr", False), TestResult(6, "pcr", True), TestResult(7, "pcr", False, True)]
LOG = Log(STEPS, [1, 2], [1, 3], tests=TESTS, reported=DAY == 5, testing=1.0)
INBOX = Inbox(np.array([0.1, 0.3]), np.array([0.9, 4.0]), *np.empty((2, 0, STEPS)))


def against_no_infection(**fields):
    logs = Logs.of([replace(LOG, **fields)])
    return first_weights(logs, CURVES, INBOX, make_tables(CURVES, logs)).normaliser


@pytest.fixture(scope="module")
def predicted():
    logs = Logs.of([LOG])
    return predict(logs, CURVES, INBOX, make_tables(CURVES, logs))


@pytest.mark.parametrize("day", range(STEPS))
def test_an_onset_is_predicted_from_the_earlier_days(predicted, day):
    earlier = {"tests": [t for t in TESTS if t.step < day], "testing": day > DAY}
    silent, report = (
        against_no_infection(**earlier, watched=day >= DAY, reported=reported)
        for reported in (LOG.reported * (day > DAY), LOG.reported * (day > DAY) + (day == DAY))
    )
    odds = report / silent * CURVES.false_onset_rate / (1 - CURVES.false_onset_rate)
    assert predicted.report[0, day] == pytest.approx(odds / (1 + odds), rel=1e-6)


@pytest.mark.parametrize("number", range(len(TESTS)))
def test_a_result_is_predicted_given_that_one_is_entered(predicted, number):
    test = TESTS[number]
    seen = test.step >= DAY
    negative, positive = (
        against_no_infection(
            tests=[*TESTS[:number], test._replace(positive=result)],
            testing=seen,
            watched=seen,
            reported=LOG.reported * seen,
        )
        for result in (False, True)
    )
    specificity = CURVES.tests["pcr"].specificity
    entered = 1 if test.laboratory else CURVES.logged_negatives
    odds = positive * (1 - specificity) / (negative * specificity * entered)
    assert predicted.positive[number] == pytest.approx(odds / (1 + odds), rel=1e-6)
