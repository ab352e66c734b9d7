"""The search for the mode, with a phone whose true likelihood is known."""

import numpy as np
import pytest
from scipy import optimize

from epipool.fitting.pools import DirectPool
from epipool.fitting.rounds import run_rounds
from epipool.fitting.second_mode import second_mode_findings
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

MODEL = Model(LAYOUT := Layout())
SHARE = LAYOUT.blocks["asymptomatic_share"].coordinates.start
PRIOR = MODEL.parameters["asymptomatic_share"]


def coordinate_of(share):
    values = np.full(LAYOUT.value_count, 0.01)
    values[LAYOUT.blocks["asymptomatic_share"].values] = share
    return LAYOUT.coordinates(values)[SHARE]


class Phone:
    """Its likelihood is a mixture of normals in one coordinate. It may misstate the curvature."""

    checks_fit = True

    def __init__(self, *shares, misstated=1.0):
        self.checked = []
        self.centres, self.misstated = np.array([*map(coordinate_of, shares)]), misstated
        self.precision = 1 / (coordinate_of(0.53) - coordinate_of(0.5)) ** 2

    def terms(self, at):
        return -self.precision * (at - self.centres) ** 2 / 2

    def likelihoods(self, publication, checked):
        self.checked.append(checked)
        point, along = LAYOUT.coordinates(publication.expansion), np.eye(LAYOUT.dimension)[SHARE]
        value = np.logaddexp.reduce(terms := self.terms(point[SHARE]))
        gradient = self.precision * np.exp(terms - value) @ (self.centres - point[SHARE])
        hessian = -self.misstated * self.precision * np.diag(along)
        yield (
            0,
            Likelihood.expanded(
                LAYOUT.schema, point, value, gradient * along, hessian, infections=50
            ),
        )

    def findings(self):
        return []


def fit(phone, refitter):
    pool = DirectPool(MODEL, refitter, 0)
    return run_rounds(pool, phone, 40, np.random.default_rng(0), lambda *_: None)


@pytest.mark.parametrize("misstated", [0.3, 1, 3, -1])
def test_an_error_in_the_curvature_does_not_move_the_mode(refitter, misstated):
    phone, (location, scale) = Phone(0.7, misstated=misstated), PRIOR.location_and_scale

    def depth(standard):
        share = PRIOR.constrained(location + scale * standard)
        return standard**2 / 2 - phone.terms(coordinate_of(share)).item()

    mode = PRIOR.constrained(location + scale * optimize.minimize_scalar(depth).x)
    result = fit(phone, refitter)
    assert result.causes == ()
    assert result.rounds <= 10
    found = LAYOUT.split(result.publication.expansion)["asymptomatic_share"].item()
    assert found == pytest.approx(mode, abs=0.005)


@pytest.mark.parametrize("share", [0.7, PRIOR.constrained(PRIOR.location_and_scale[0])])
def test_the_last_round_checks_the_fit_even_if_the_first_is_at_the_mode(refitter, share):
    result = fit(phone := Phone(share), refitter)
    assert result.causes == ()
    assert (phone.checked[0], phone.checked[-1]) == (False, True)


@pytest.mark.parametrize(
    ("shares", "flagged"), [((0.3,), False), ((0.2, 0.48), True), ((0.2, 0.985), False)]
)
def test_a_second_mode_is_reported_unless_it_has_no_mass(refitter, shares, flagged):
    result, rng = fit(Phone(*shares), refitter), np.random.default_rng(2)
    causes = second_mode_findings(result, lambda: Phone(*shares), refitter, rng)
    assert ["asymptomatic_share is" in cause.message for cause in causes] == [True] * flagged
