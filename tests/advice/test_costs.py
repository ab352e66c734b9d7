import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

from epipool_models.costs import Costs


def chain(reproduction_number, **more):
    return Costs(reproduction_number=reproduction_number, **more).chain_length


def test_costs_survive_json():
    costs = Costs(isolation_day=2, tests={"saliva": 0.1}, other_test=3)
    assert Costs.from_json(json.loads(json.dumps(costs.to_json()))) == costs
    assert (costs.test("saliva"), costs.test("pcr")) == (0.1, 3)
    assert Costs.from_json({}) == Costs()


def test_the_published_names_still_open():
    published = {
        "fatality": 0.01,
        "life_lost": 4000,
        "hospital_days": 0.5,
        "hospital_day": 4,
        "isolation_day": 1,
        "tests": {"pcr": 2},
        "other_test": 1,
        "reproduction_number": 0.8,
        "horizon_generations": 10,
        "tracing_threshold": 0.05,
        "contact_rate": 12,
    }
    costs = Costs.from_json(published)
    assert costs.to_json() == published
    assert costs.infection == pytest.approx(-(0.01 * 4000 + 4 * 0.5) / math.log(0.8))


@pytest.mark.parametrize(
    ("document", "named"),
    [
        ({"isolation": 1}, "costs.isolation is not a setting"),
        ({"isolation_day": -1}, "costs.isolation_day"),
        ({"isolation_day": "1"}, "costs.isolation_day"),
        ({"isolation_day": True}, "costs.isolation_day"),
        ({"isolation_day": None}, "costs.isolation_day"),
        ({"life_lost": math.nan}, "costs.life_lost"),
        ({"life_lost": 10**400}, "costs.life_lost"),
        ({"fatality": 2}, "costs.fatality"),
        ({"horizon_generations": 0}, "costs.horizon_generations"),
        ({"tests": [1]}, "costs.tests"),
        ({"tests": {"pcr": math.inf}}, "costs.tests.pcr"),
        ([], "costs must be"),
    ],
)
def test_a_bad_setting_is_named(document, named):
    with pytest.raises(ValueError, match=named):
        Costs.from_json(document)


def test_a_phone_passes_over_later_settings_but_not_bad_ones():
    later = {"isolation_day": 2, "vaccine": {"dose": 1}}
    assert Costs.from_json(later, ignore_unknown=True) == Costs(isolation_day=2)
    with pytest.raises(ValueError, match="fatality"):
        Costs.from_json({"fatality": 7}, ignore_unknown=True)


def test_the_chain_is_the_papers_below_one_and_has_a_horizon_above():
    assert chain(0.7) == pytest.approx(-1 / math.log(0.7))
    assert chain(0.95, horizon_generations=30) == pytest.approx(-1 / math.log(0.95))
    assert chain(1.4) == pytest.approx(quad(lambda generation: 1.4**generation, 0, 6)[0])
    assert (chain(0), chain(0.1), chain(1)) == (1, 1, 6)
    assert math.isfinite(Costs(reproduction_number=20, horizon_generations=50).infection)


def test_the_chain_rises_without_a_jump():
    rises = np.diff(np.log([chain(r) for r in np.linspace(0, 2, 2001)]))
    assert 0 <= rises.min() <= rises.max() < 0.01
    assert chain(1 - 1e-12) == pytest.approx(chain(1 + 1e-12))
