"""Households on real phones, against the same households in a study."""

from itertools import combinations

import numpy as np
import pytest

from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool_client import PhoneError
from epipool_client.inference.logs import LEAD_IN_DAYS, Log, TestResult
from epipool_models.families.model import DEFAULT_LAYOUT
from epipool_models.quadratic.likelihood import Likelihood
from tests.phone.helpers import DAY, Line, fall_ill, sent, state
from tests.support.world import disease, gap

VALUES = disease(DEFAULT_LAYOUT)
POINT = DEFAULT_LAYOUT.coordinates(VALUES)
WEIGHT = 4.0


pytestmark = pytest.mark.usefixtures("compiled")


def form(*phones, name="home", home=True):
    phones[0].groups.start(name, home=home)
    for phone in phones[1:]:
        phone.groups.join(name, phones[0].groups.invite(name))


def live_together(town, phones, days):
    for _ in range(days):
        for a, b in combinations(phones, 2):
            town.meet(a, b, WEIGHT)
        town.next_day()
        town.service.run_round()
        town.sync(*phones)


def in_a_study(steps, days, onsets):
    """A household that has had phones for `days`. Each onset, so many days ago, tests positive."""
    watched, people = np.append(np.zeros(steps - days - 1), [1] * days + [0.5]), len(onsets)
    own = [
        Log(
            steps,
            tests=[TestResult(steps - 1 - ago, "pcr", True)] if ago else [],
            reported=np.arange(steps) == steps - 1 - (ago or -1),
            watched=watched,
        )
        for ago in onsets
    ]
    pairs = np.array(list(combinations(range(people), 2)))
    together = np.arange(steps - 1 - days - LEAD_IN_DAYS, steps - 1)
    (a, b), step = pairs.repeat(len(together), axis=0).T, np.tile(together, len(pairs))
    network = connect(own, step, a, b, np.full(len(a), WEIGHT), a >= 0, [range(people)])
    exchange = Exchange(network, DEFAULT_LAYOUT.curves(VALUES))
    exchange.settle(1e-6, 100)
    return exchange


def derivative(likelihood, block):
    return (likelihood.linear - likelihood.precision @ POINT)[
        DEFAULT_LAYOUT.blocks[block].coordinates
    ]


def test_a_household_has_the_risks_and_the_likelihood_that_it_has_in_a_study(town):
    phones = [town.phone() for _ in range(4)]
    form(*phones)
    live_together(town, phones, 8)
    fall_ill(phones[0])
    live_together(town, phones, 4)
    fall_ill(phones[1])
    live_together(town, phones, 2)
    town.sync(*phones)
    town.service.run_round()
    town.sync(*phones)

    risks = [phone.risk() for phone in phones]
    exchange = in_a_study(len(risks[0].exposure), 14, [6, 2, None, None])
    for risk, exposure in zip(risks, exchange.exposure, strict=True):
        assert np.abs(np.cumsum(list(risk.exposure.values()) - exposure)).max() < 0.02
    assert 0.2 < risks[2].infected < 0.9
    assert {each.group for each in risks[2].transmissions} == {"home"}

    nothing = Likelihood.zero()
    found = sum(map(sent, phones), nothing)
    wanted = sum(NetworkDerivatives(DEFAULT_LAYOUT, VALUES, exchange), nothing)
    for block in ("incubation", "shedding_hazard", "sensitivity.pcr"):
        ours, theirs = derivative(found, block), derivative(wanted, block)
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
        at = DEFAULT_LAYOUT.blocks[block].coordinates
        ours, theirs = found.precision[at, at], wanted.precision[at, at]
        assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)
    for tally in ("infections", "home_infections", "unseen_infections"):
        assert found.tally(tally) == pytest.approx(wanted.tally(tally), abs=4 * 0.02)
    assert found.tally("looped_infections") == pytest.approx(
        wanted.tally("looped_infections"), rel=0.1
    )


def test_a_childs_fever_warns_both_parents_and_stays_on_a_saved_phone(town, tmp_path):
    mother, father = town.phone(tmp_path / "mother.db"), town.phone()
    form(mother, father)
    mother.groups.add_housemate("home", "Kim")
    live_together(town, [mother, father], 3)
    before = father.risk().infected
    mother.record_symptoms(town.now - 2 * DAY, who="Kim")
    mother.record_test("pcr", True, who="Kim")
    town.sync(mother, father)
    risk = mother.risk()
    assert risk.housemates["Kim"] > 0.95
    assert father.risk().infected > max(0.3, 10 * before)
    assert gap(risk, father.risk()) < 0.01
    told = [" ".join(phone.advice().reasons) for phone in (father, mother)]
    assert told[0].replace("Someone you live with", "Kim") == told[1] != told[0]
    assert father.advice().test_in is not None
    assert father.groups.members() == {"home": (1, (), 1)}

    held = state(mother)
    mother.close()
    mother = town.phone(tmp_path / "mother.db")
    assert (state(mother), mother.risk()) == (held, risk)

    mother.groups.remove_housemate("Kim")
    town.sync(mother, father)
    assert not [entry for entry in mother.entries() if getattr(entry, "who", None)]
    assert father.risk().infected < before


def test_news_passes_from_a_workplace_to_a_home(town):
    worker, partner, colleague, other = (town.phone() for _ in range(4))
    form(worker, colleague, other, name="team", home=False)
    form(worker, partner)
    for _ in range(8):
        for a, b in [*combinations((worker, colleague, other), 2), (worker, partner)]:
            town.meet(a, b, 2 * WEIGHT)
        town.next_day()
    town.sync(worker, partner, colleague, other, times=2)
    before = partner.risk().infected
    colleague.record_symptoms(town.now - 6 * DAY)
    colleague.record_test("pcr", True)
    town.sync(colleague, worker, partner)
    assert worker.risk().infected > partner.risk().infected > before + 0.02


def test_a_group_takes_the_place_of_a_pairing_and_leaving_is_told(town):
    a, b = town.phone(), town.phone()
    town.pair(a, b)
    live_together(town, [a, b], 2)
    form(a, b)
    town.sync(a, b, times=2)
    assert a.partners() == b.partners() == []
    assert [each.weight for each in a.risk().transmissions][-2:] == [WEIGHT] * 2
    b.groups.leave("home")
    town.sync(b, a)
    assert a.groups.members()["home"].phones == 0
    assert b.groups.members() == {}


def test_the_board_sees_no_name_and_no_difference_between_the_ill_and_the_well(town):
    lines = Line(town), Line(town)
    well, ill = (town.phone(server=line) for line in lines)
    form(ill, well, name="Elm Street")
    ill.groups.add_housemate("Elm Street", "Kimberley")
    fall_ill(ill)
    town.sync(well, ill)
    assert len(lines[0].uploaded()) == len(lines[1].uploaded()) > 0
    assert not any(b"Elm" in body or b"Kimb" in body for *_, body in lines[1].requests if body)


def test_a_long_gone_outbreak_at_home_stays_in_the_pool(town):
    phones = [town.phone(keep_days=5, immunity_days=30) for _ in range(3)]
    form(*phones)
    live_together(town, phones, 2)
    fall_ill(phones[0])
    live_together(town, phones, 4)
    fall_ill(phones[1])
    totals = []
    for _ in range(14):
        town.next_day(5)
        town.service.run_round()
        town.sync(*phones)
        totals.append(sum(map(sent, phones), Likelihood.zero()))
    assert not phones[0].entries()
    early, late = totals[3], totals[-1]
    assert late.tally("home_infections") == pytest.approx(early.tally("home_infections"), abs=0.1)
    ours, theirs = (derivative(each, "shedding_hazard") for each in (late, early))
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_mistakes_are_named(town):
    a, b = town.phone(), town.phone()
    form(a, b)
    a.groups.start("team", home=False)
    for error, cause, mistake in [
        (PhoneError, "only the phone that started", lambda: b.groups.invite("home")),
        (PhoneError, "no group is called", lambda: b.groups.leave("team")),
        (PhoneError, "already in that group", lambda: b.groups.join("x", a.groups.invite("home"))),
        (ValueError, "not an invitation", lambda: b.groups.join("x", b"hello")),
        (PhoneError, "not a household", lambda: a.groups.add_housemate("team", "Kim")),
        (PhoneError, "no housemate is called", lambda: a.record_symptoms(who="Kim")),
        (PhoneError, "at most 12", lambda: [a.groups.invite("team") for _ in range(12)]),
    ]:
        with pytest.raises(error, match=cause):
            mistake()
