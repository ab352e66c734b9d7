"""The phones' summed gradient against finite differences of the likelihood."""

from itertools import product

import numpy as np
import pytest

from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool_client.inference.jit import accelerate
from epipool_client.inference.logs import Log, TestResult
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quadratic.likelihood import Likelihood

STEPS = 9
LAYOUT = Layout(incubation_steps=5, shedding=Span(-2, 12), tests=(("pcr", Span(-2, 12)),))
VALUES = LAYOUT.join(
    {
        "incubation": [0.05, 0.2, 0.35, 0.25, 0.15],
        "asymptomatic_share": 0.3,
        "background_rate": 0.004,
        "unseen_reproduction": 0.7,
        "seeding": 0.05,
        "earlier_rate": 0.01,
        "false_onset_rate": 0.002,
        "logging.onsets": 0.7,
        "logging.negatives": 0.4,
        "false_onset_spread": 0.2,
        "testing.on_day_0": 0.2,
        "testing.pcr.routine": 0.05,
        "testing.pcr.prompted": 0.6,
        "testing.pcr.repeated": 0.1,
        "testing.pcr.after_positive": 0.02,
        "testing.pcr.advised": 0.5,
        "testing.pcr.laboratory": 0.3,
        "weight_exponent": 0.7,
        "shedding_hazard": 0.15 * np.exp(-np.abs(np.arange(12) - 2) / 3),
        "asymptomatic_ratio": 0.6,
        "top_fifth_share": 0.55,
        "sensitivity.pcr": 0.85 * np.exp(-np.abs(np.arange(12) - 3) / 6),
        "false_positive_rate.pcr": 0.01,
    }
)
DAY = np.arange(STEPS)
PEOPLE = [
    Log(
        STEPS,
        reported=DAY == 3,
        tests=[TestResult(4, "pcr", True), TestResult(2, "pcr", False, laboratory=True)],
        logged_from=1,
        seeded=True,
        testing=1.0,
        ill_at_home=(DAY < 6) / 6,
    ),
    Log(
        STEPS,
        reported=(DAY >= 7) / 2,
        watched=DAY > 1,
        testing=DAY > 1,
        asked=DAY < 5,
        advised=DAY > 6,
        tests=[TestResult(8, "pcr", True)],
    ),
    Log(STEPS, tests=[TestResult(6, "pcr", False)], testing=0.5, past_weight=0.1, force=DAY / 300),
]
HOUSEHOLD = [(day, 0, 1, True) for day in range(1, STEPS)]
MEETINGS = {
    "nobody": [],
    "pair": HOUSEHOLD,
    "chain": [*HOUSEHOLD, *((day, 1, 2, True) for day in range(3, STEPS))],
    "household": [
        (day, a, b, True) for day in range(1, STEPS) for a, b in [(0, 1), (0, 2), (1, 2)]
    ],
    "strangers": [(4, 0, 1, False), (4, 2, 1, False)],
}


def summed(meetings, values):
    """The value, gradient and Hessian of the whole network, as the pool would hold them."""
    point = LAYOUT.coordinates(values)
    step, a, b, known = np.array(MEETINGS[meetings], dtype=np.int64).reshape(-1, 4).T
    network = connect(PEOPLE, step, a, b, 2.0 + step % 3 / 4, known > 0)
    exchange = Exchange(network, LAYOUT.curves(values))
    exchange.settle(1e-9, 40)
    pool = sum(NetworkDerivatives(LAYOUT, values, exchange), Likelihood.zero())
    return pool(point), pool.linear - pool.precision @ point, -pool.precision


def moved(direction):
    """The incubation curve is made up to one with its present self, as docs/method.md says."""
    values = LAYOUT.moved(VALUES, direction)
    block = LAYOUT.blocks["incubation"]
    squares = (np.sqrt(VALUES[block.values]) + block.basis @ direction[block.coordinates]) ** 2
    values[block.values] = squares + (1 - squares.sum()) * VALUES[block.values]
    return values


def derivative_of(meetings, direction, length=5e-3):
    behind, ahead = (summed(meetings, moved(s * length * direction))[0] for s in (-1, 1))
    return (ahead - behind) / (2 * length)


def direction_in(blocks, rng):
    direction = np.zeros(LAYOUT.dimension)
    for name in blocks:
        part = direction[LAYOUT.blocks[name].coordinates]
        part[:] = rng.standard_normal(len(part))
    return direction / np.linalg.norm(direction)


@pytest.mark.parametrize(
    ("meetings", "block"),
    [
        each
        for each in product(MEETINGS, [n for n in LAYOUT.blocks if n != "excess_positives"])
        if each != ("household", "top_fifth_share")  # a group is blind to who spreads most
    ],
)
def test_the_gradients_of_phones_that_met_sum_to_the_wholes(meetings, block):
    direction = direction_in([block], np.random.default_rng(0))
    expected = derivative_of(meetings, direction)
    assert summed(meetings, VALUES)[1] @ direction == pytest.approx(expected, rel=5e-3, abs=2e-3)


@pytest.mark.parametrize("meetings", ["chain", "household", "strangers"])
def test_compiled_loops_agree_with_numpy(meetings):
    plain = summed(meetings, VALUES)
    accelerate()
    for compiled, expected in zip(summed(meetings, VALUES), plain, strict=True):
        np.testing.assert_allclose(compiled, expected, rtol=1e-5, atol=1e-4)
