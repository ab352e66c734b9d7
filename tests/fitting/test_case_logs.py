"""A case's likelihood on the grid against the integral that it stands for."""

from math import inf

import numpy as np
import pytest
from scipy import integrate, stats

from epipool.fitting.case_logs import Case, evidence_log, selection_log
from epipool_client.inference.derivatives.differentiator import Differentiator
from epipool_client.inference.logs import Logs
from epipool_models.families.delays import date_difference_rule
from epipool_models.quadratic.layout import Layout

LAYOUT = Layout(step=0.125, incubation_steps=280)
DELAYS = [stats.lognorm(0.4, scale=4), stats.lognorm(0.45, scale=6)]


def on_the_grid(case, delay, growth_rate):
    days, rule = date_difference_rule(LAYOUT)
    values = np.full(LAYOUT.value_count, 0.3)
    values[LAYOUT.blocks["incubation"].values] = delay.pdf(days) @ rule

    def log_likelihood(log):
        return (
            Differentiator(LAYOUT, values, logs := Logs.of([log])).differentiate(logs).value
            if log
            else 0
        )

    evidence, selection = (
        make(case, LAYOUT, growth_rate) for make in (evidence_log, selection_log)
    )
    return log_likelihood(evidence) - log_likelihood(selection)


def by_integration(case, delay, growth_rate):
    exposure = np.linspace(max(case.exposure[0], -120), min(case.exposure[1], 80) + 1e-9, 20_001)

    def chance(start, end):
        within = delay.cdf(end - exposure) - delay.cdf(start - exposure)
        return integrate.trapezoid(np.exp(growth_rate * exposure) * within, exposure)

    return np.log(chance(*case.onset) / chance(-inf, case.cut_off))


@pytest.mark.parametrize(
    ("exposure", "onset", "cut_off", "growth_rate"),
    [
        ((0, 3), (6, 7), inf, 0),
        ((0.3, 0.3), (2.9, 3.6), inf, 0),
        ((0, 3), (5, inf), inf, 0),
        ((0, 3), (-inf, 5), inf, 0),
        ((-inf, 2), (6, 7), inf, 0),
        ((0, 3), (4, 5), 6, 0),
        ((0, inf), (4, 5), 6, 0),
        ((0, 8), (8, 9), inf, 0.2),
        ((0, 8), (8, 9), 10, -0.1),
        ((-60, 3), (4, 5), 6, 0),
        ((-60, 3), (4, 5), 6, 0.05),
        ((-inf, 3), (4, 5), 6, 0.2),
    ],
)
def test_the_likelihood_ratio_of_two_diseases(exposure, onset, cut_off, growth_rate):
    case = Case(exposure, onset, cut_off, ())
    found, expected = (
        np.diff([method(case, delay, growth_rate) for delay in DELAYS]).item()
        for method in (on_the_grid, by_integration)
    )
    assert found == pytest.approx(expected, abs=0.01)
