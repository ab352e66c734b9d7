from dataclasses import replace

import numpy as np
import pytest

from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool_client.inference.logs import Log, TestResult
from epipool_client.inference.threshold import worth_publishing
from epipool_models import Curves, TestCurve

STEPS, THRESHOLD = 12, 1e-3
SHEDDING = np.array([0.03, 0.08, 0.1, 0.06, 0.02])
CURVES = Curves(
    incubation=np.array([0, 0.1, 0.4, 0.3, 0.2]),
    asymptomatic_share=0.3,
    shedding_first_step=-2,
    shedding=SHEDDING,
    asymptomatic_shedding=SHEDDING / 2,
    background_rate=5e-4,
    false_onset_rate=1e-4,
    tests={"pcr": TestCurve(-2, np.full(10, 0.9), 0.999)},
)
HEALTHY = Log(STEPS)
CASE = Log(STEPS, reported=np.arange(STEPS) == 6, tests=[TestResult(7, "pcr", True)])


def settled(people, meetings, threshold):
    step, a, b = np.array(meetings).T
    exchange = Exchange(
        connect(people, step, a, b, np.ones(len(a)), np.zeros(len(a), bool)), CURVES, threshold
    )
    exchange.settle(1e-6, 30)
    return exchange


def test_healthy_strangers_publish_nothing():
    exchange = settled([HEALTHY] * 2, [(day, 0, 1) for day in (2, 6, 11)], THRESHOLD)
    assert not exchange.published.any()


def test_a_case_publishes_the_days_that_matter_and_its_contacts_learn_as_much():
    people, meetings = [CASE, HEALTHY, HEALTHY, HEALTHY], [(3, 0, 1), (6, 0, 2), (11, 0, 3)]
    few, every = settled(people, meetings, THRESHOLD), settled(people, meetings, 0.0)
    assert np.flatnonzero(few.published[:STEPS]).tolist() == [3, 6]
    assert few.exposure.sum(axis=1) == pytest.approx(every.exposure.sum(axis=1), abs=0.005)


def test_good_news_is_published_too():
    cleared = Log(STEPS, tests=[TestResult(9, "pcr", False), TestResult(10, "pcr", False)])
    exchange = settled([CASE, cleared], [(6, 0, 1)], THRESHOLD)
    assert exchange.published[STEPS + 6]


def test_a_published_key_is_revised_on_news_too_small_to_publish_it():
    people, meetings = [CASE, HEALTHY], [(6, 0, 1)]
    exchange = settled(people, meetings, THRESHOLD)
    milder = replace(CURVES, shedding=SHEDDING * 0.9)
    before = exchange.exposure[1].sum()
    exchange.use(milder)
    exchange.settle(1e-6, 30)
    assert 0.85 * before < exchange.exposure[1].sum() < 0.95 * before
    assert not worth_publishing([THRESHOLD / 2], [False], THRESHOLD).any()


def test_only_strangers_who_keep_meeting_count_as_unmatched():
    meetings = [(day, 0, 1) for day in range(6)] + [(0, 0, 2), (1, 0, 2), (11, 0, 2)]
    network = settled([HEALTHY] * 3, meetings, 0.0).network
    assert network.unmatched_weight.tolist() == [4, 4, 0]
