from itertools import product

import numpy as np
import pytest

from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Exchange
from epipool.crowd.network import connect
from epipool_client import PhoneError
from epipool_client.formats.daily_keys import identifier_at
from epipool_client.inference.beliefs import update
from epipool_client.inference.expectations import expect
from epipool_client.inference.logs import Log, TestResult
from epipool_models import FormatError
from epipool_models.families.model import DEFAULT_LAYOUT
from tests.phone.helpers import DAY, Line, fall_ill, sent, state
from tests.support.world import disease

VALUES = disease(DEFAULT_LAYOUT)
CURVES = DEFAULT_LAYOUT.curves(VALUES)


def live_together(town, a, b, days, weight=4):
    for _ in range(days):
        town.meet(a, b, weight)
        town.next_day()


def in_memory(steps, days, known, tests):
    """The second of two people who met on the last `days` days; the first fell ill 2 days ago."""
    watched = np.append(np.zeros(steps - days - 1), [1] * days + [0.5])
    onset = np.arange(steps) == steps - 3
    own = [Log(steps, tests=tests, reported=onset, watched=watched), Log(steps, watched=watched)]
    step, ones = np.arange(steps - 1 - days, steps - 1), np.ones(days, dtype=int)
    exchange = Exchange(connect(own, step, 0 * ones, ones, 4.0 * ones, known * ones > 0), CURVES)
    exchange.settle(1e-8, 100)
    logs, inbox, _ = exchange.read(slice(0, 2))
    return exchange, update(logs, CURVES, inbox)


def test_the_challenge_finds_the_days_they_met_and_no_others(town):
    a, b, stranger = town.phone(), town.phone(), town.phone()
    first = int(town.now // DAY)
    for day in range(4):
        town.meet(a, b if day % 2 else stranger)
        b.broadcast()
        town.next_day()
    assert town.pair(a, b) == (2, 2)
    known = state(b).mail.partners["a"].keys
    assert sorted(day - first for day in known) == [1, 3, *range(4, 12)]
    assert known.items() <= state(a).identity.keys.items()


def test_a_challenge_has_one_size_and_is_for_one_phone(town):
    busy, new, other = town.phone(), town.phone(), town.phone()
    live_together(town, busy, other, 3)
    mine, theirs, third = busy.pair("new"), new.pair("busy"), other.pair("busy")
    with pytest.raises(PhoneError, match="offer first"):
        mine.challenge()
    for bad, cause in (
        (b"hello", "not an offer"),
        (mine.offer, "own"),
        (b"EPO\1" + bytes(32), "usable"),
    ):
        with pytest.raises(FormatError, match=cause):
            mine.accept(bad)
    assert mine.accept(theirs.offer) == theirs.accept(mine.offer) != third.accept(mine.offer)
    assert len(mine.challenge()) == len(theirs.challenge())
    with pytest.raises(FormatError, match="another phone"):
        third.finish(mine.challenge())
    assert other.partners() == []


def test_a_couple_reaches_the_bundled_answer(town):
    ill, well = town.phone(), town.phone()
    live_together(town, ill, well, 3)
    town.pair(ill, well, ("well", "ill"))
    live_together(town, ill, well, 3)
    ill.record_symptoms(town.now - 2 * DAY)
    ill.record_test("pcr", True)
    town.sync(well)
    assert {each.partner for each in well.risk().transmissions} == {None}
    town.sync(ill, well, times=2)
    risk = well.risk()
    assert [each.partner for each in risk.transmissions] == ["ill"] * 6

    steps = len(risk.exposure)
    tests = [TestResult(steps - 1, "pcr", True)]
    exchange, exact = in_memory(steps, 6, True, tests)
    assert risk.infected == pytest.approx(exact.infected[1], abs=0.003)
    assert abs(in_memory(steps, 6, False, tests)[1].infected[1] - risk.infected) > 0.02
    outward = [each.outward for each in ill.risk().transmissions]
    logs, inbox, sources = exchange.read(slice(0, 2))
    doses = expect(logs, CURVES, inbox, sources, exchange.tables).pairs.doses
    np.testing.assert_allclose(outward, doses[0, -7:-1], atol=0.003)
    assert risk.transmissions[0].inward == pytest.approx(outward[0], abs=0.003)
    assert all(each.inward >= risk.exposure[each.date] - 0.01 for each in risk.transmissions)

    # What they tell the pool, gradients and all, is what the same couple gives in a study.
    town.service.run_round()
    town.sync(ill, well)
    expected = list(NetworkDerivatives(DEFAULT_LAYOUT, VALUES, exchange))
    at = DEFAULT_LAYOUT.blocks["shedding_hazard"].coordinates
    found, wanted = ((x + y).precision[at, at] for x, y in ((sent(ill), sent(well)), expected))
    np.testing.assert_allclose(found, wanted, atol=0.01 * np.abs(wanted).max())


def test_a_quiet_couple_writes_weekly_and_stays_recognised(town):
    line = Line(town)
    a, b = town.phone(server=line, contribute=False), town.phone(contribute=False)
    town.pair(a, b)
    for _ in range(5):
        town.sync(a, b)
        live_together(town, a, b, 4, weight=1)
    town.sync(a)
    assert len(line.uploaded()) == 3 * 3
    assert {each.partner for each in a.risk().transmissions} == {"b"}
    fall_ill(b)
    town.sync(b, a)
    assert a.risk().infected > 0.1


def test_a_letter_split_between_batches_is_read_when_whole(town):
    line = Line(town)
    a, b = town.phone(server=line), town.phone()
    town.pair(a, b)
    line.lose_request = lambda method, path: path == "/v1/keys" and method == "POST"
    a.sync()
    chunks = list(state(a).mail.outbox.items())
    for some, letters in ((chunks[:2], 0), (chunks[2:], 1)):
        town.post(dict(some))
        town.service.seal_keys()
        assert town.sync(b)[0].letters_read == letters


def test_after_unpairing_they_are_strangers_who_still_warn_each_other(town):
    a, b, c = town.phone(), town.phone(), town.phone()
    town.pair(a, b)
    town.pair(a, c, ("c", "a"))
    town.sync(a, b, c, a)
    given = set(state(b).mail.partners["a"].keys.values())
    town.meet(a, b, 8)
    a.unpair("b")
    town.next_day()
    fall_ill(a)
    town.meet(a, c)
    assert a.broadcast()[:16] not in {identifier_at(key, town.now) for key in given}
    town.sync(a, b, c)
    assert b.partners() == []
    assert b.risk().infected > 0.15
    assert [each.partner for each in c.risk().transmissions] == ["a"]
    with pytest.raises(PhoneError, match="no partner"):
        a.unpair("b")


def test_pairing_again_replaces_the_partner_and_a_name_is_used_once(town):
    a, b = town.phone(), town.phone()
    town.pair(a, b)
    town.pair(a, b, ("Bea", "a"))
    assert (a.partners(), b.partners()) == (["Bea"], ["a"])
    with pytest.raises(PhoneError, match="another partner is called 'Bea'"):
        town.pair(a, town.phone(), ("Bea", "a"))


def test_a_stranger_met_daily_is_suggested_and_confirming_comes_closer_to_the_truth(town):
    line = Line(town)
    doubtful, well = town.phone(), town.phone(server=line)
    for _ in range(6):
        town.meet(doubtful, well, 4)
        town.next_day()
    doubtful.record_symptoms(town.now - 2 * DAY)
    doubtful.record_test("antigen", False)
    town.sync(doubtful, well, times=3)
    (repeat,) = well.repeats()
    assert len(repeat.times) >= 5
    assert not repeat.confirmed

    apart, told = well.risk(), len(line.uploaded())
    well.confirm(repeat)
    together = well.risk()
    steps = len(apart.exposure)
    exact = in_memory(steps, 6, True, [TestResult(steps - 1, "antigen", False)])[1].infected[1]
    assert abs(together.infected - exact) < abs(apart.infected - exact) / 2
    assert well.advice().infected == pytest.approx(together.infected, abs=1e-6)
    assert sorted(n for each in together.transmissions for n in each.sightings) == [*range(1, 7)]
    town.sync(well)
    assert len(line.uploaded()) == told
    assert [each.confirmed for each in well.repeats()] == [True]
    well.confirm(repeat, same_person=False)
    assert well.risk() == apart


def test_different_ill_strangers_are_not_suggested(town):
    reader, cases = town.phone(), [town.phone() for _ in range(3)]
    for case in cases:
        town.meet(reader, case, 4)
        fall_ill(case)
        town.next_day()
    town.sync(*cases, reader)
    assert reader.repeats() == []


def test_only_routine_company_is_tallied_as_unmatched(town):
    regular, roamer = town.phone(), town.phone()
    for day, _ in product(range(1, 9), range(2)):
        noon = town.now - day * DAY
        regular.record_sighting(town.rng.bytes(16), 900, 50, noon)
        roamer.record_sighting(town.rng.bytes(16), 900, 50, noon + town.rng.uniform(-3e4, 3e4))
    town.sync(regular, roamer)
    assert [sent(phone).tally("unmatched_weight") for phone in (regular, roamer)] == [16, 0]
