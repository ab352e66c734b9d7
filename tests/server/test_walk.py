"""The random walk between periods, on evidence whose information is known."""

import numpy as np
import pytest

from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.periods import Evidence
from epipool_server.refit.walk import smooth
from tests.support.weeks import MODEL

LAYOUT, INFORMATION = MODEL.layout, 100.0


@pytest.fixture(scope="module")
def prepared():
    return Refitter().prepare(MODEL)


def weeks_of(prepared, seed, moves):
    """Week by week, the truth is `moves` prior SDs away in every parameter.

    The gradients vary as the information says. The curvatures add up to three quarters of it, but
    fall almost wholly in alternate weeks.
    """
    rng, point = np.random.default_rng(seed), prepared.start
    centre, jacobian = prepared.curves.coordinates_with_jacobian(point)
    dual, weeks = np.linalg.pinv(jacobian), []
    for week, move in enumerate(moves):
        gradient = INFORMATION * move + np.sqrt(INFORMATION) * rng.standard_normal(len(point))
        curvature = 0.75 * INFORMATION * (1.9 if week % 2 else 0.1) * dual @ dual.T
        likelihood = Likelihood.expanded(
            LAYOUT.schema, centre, 0, dual @ gradient, -curvature, contact_weight=1, infections=350
        )
        weeks.append(Evidence(7 * week, likelihood, centre))
    return weeks


def jumps(prepared, weeks):
    return smooth(prepared, weeks, prepared.start).jumps


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_a_weeks_curvature_does_not_pass_for_a_jump(prepared, seed):
    assert max(jumps(prepared, weeks_of(prepared, seed, [0] * 8))) < 0.5


def test_a_jump_shows_through_that_noise_at_its_own_week(prepared):
    found = jumps(prepared, weeks_of(prepared, 0, [0] * 5 + [0.5] * 3))
    assert found[4] > 0.9
    assert max(found[:3]) < 0.5


def test_a_sharp_curvature_that_expanding_afresh_takes_back_does_not_pass_for_a_jump(prepared):
    weeks = weeks_of(prepared, 0, [0] * 6)
    centre, jacobian = prepared.curves.coordinates_with_jacobian(prepared.start)
    at = list(MODEL.parameters).index("incubation.mean")
    earlier, along = centre - 0.1 * jacobian[at], np.linalg.pinv(jacobian)[:, at]
    rare = Likelihood.expanded(LAYOUT.schema, earlier, 0, 0 * along, -2000 * np.outer(along, along))
    weeks[:3] = [week._replace(first_point=earlier) for week in weeks[:3]]
    weeks[2] = weeks[2]._replace(likelihood=weeks[2].likelihood + rare)
    weeks[3] = weeks[3]._replace(likelihood=weeks[3].likelihood - rare)
    assert max(jumps(prepared, weeks)) < 0.5


def test_a_period_keeps_its_weak_evidence_across_a_jump_to_a_period_with_none(prepared):
    centre, jacobian = prepared.curves.coordinates_with_jacobian(prepared.start)
    at = list(MODEL.parameters).index("incubation.mean")
    along = np.linalg.pinv(jacobian)[:, at]
    weak = Likelihood.expanded(LAYOUT.schema, centre, 0, 0.2 * along, -0.1 * np.outer(along, along))
    nothing = Likelihood.expanded(LAYOUT.schema, centre, 0, 0 * along, 0 * np.outer(along, along))
    weeks = [Evidence(0, weak, centre), Evidence(7, nothing, centre)]
    surface = smooth(prepared, weeks, prepared.start, declared=[7]).surfaces[0]
    points = centre + np.outer([-3, -1, 1, 3, 10], jacobian[at])
    assert surface(points) == pytest.approx(weak(points) - weak(centre), abs=0.05)
