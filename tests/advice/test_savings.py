"""The savings from tracing, against a simulation of one person and one transmission at a time."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_client.advice.savings import tracing_savings
from epipool_models.costs import Costs
from epipool_models.curves import Curves

SHEDDING = np.array([0.02, 0.05, 0.07, 0.05, 0.02])
CURVES = Curves(np.array([0, 0.2, 0.4, 0.3, 0.1]), 0.4, -2, SHEDDING, SHEDDING / 2, 0.001, 0.001)
COSTS = Costs(isolation_day=0, contact_rate=6)


def infections_caused(rng):
    """The days after exposure on which one person infects others, and the day they fall ill."""
    onset, silent = rng.choice(5, p=CURVES.incubation), rng.random() < 0.4
    days = onset + np.arange(-2, 3)
    counts = rng.poisson(6 * SHEDDING * (0.5 if silent else 1)) * (days > 0)
    ill = np.inf if silent else onset
    return [day for day in np.repeat(days, counts).tolist() if day < ill], ill


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    return [infections_caused(rng) for _ in range(20_000)]


def averted(person, warned, infectee):
    """A warning stops their later infections, and a day on, those of their earlier infectees."""
    days, ill = person
    if warned >= ill:
        return 0
    stopped = sum(day >= warned for day in days)
    for day in days:
        if day < warned:
            stopped += sum(later >= warned + 1 - day for later in next(infectee)[0])
    return stopped


@pytest.mark.parametrize("delay", [1, 2, 4])
def test_savings_are_the_infections_that_a_warning_averts(people, delay):
    savings, others = tracing_savings(CURVES, COSTS), iter(people[::-1] * 5)
    infectee = np.mean([averted(person, delay, others) for person in people])
    # Each transmission is one meeting with an infector. Its own infectee is the one who warns.
    infector = np.mean(
        [
            averted((days[:i] + days[i + 1 :], ill), met + delay, others)
            for days, ill in people
            for i, met in enumerate(days)
        ]
    )
    assert savings.infectee[delay] / COSTS.infection == pytest.approx(infectee, abs=0.015)
    assert savings.infector[delay] / COSTS.infection == pytest.approx(infector, abs=0.025)


def test_savings_fade_and_are_never_negative():
    for saving in tracing_savings(CURVES, replace(COSTS, isolation_day=5)):
        assert saving[0] > saving[4] > 100 * saving[-1]
        assert saving.min() >= 0
    assert not np.any(tracing_savings(CURVES, replace(COSTS, isolation_day=1e4)))
    assert not np.any(tracing_savings(CURVES, replace(COSTS, contact_rate=0)))


def test_the_seed_hardly_matters():
    first, second = (np.array(tracing_savings(CURVES, COSTS, seed)) for seed in (1, 2))
    assert 0 < np.abs(first - second).max() < 0.02 * first.max()
