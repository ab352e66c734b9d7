"""Repeated, second and mistaken illnesses, in the phone's beliefs and in the pool."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_models.families.model import DEFAULT_LAYOUT
from tests.phone.helpers import DAY, fall_ill, sent
from tests.support.world import disease, gap

POINT = DEFAULT_LAYOUT.coordinates(disease(DEFAULT_LAYOUT))


def derivative(phone, block=None):
    held = sent(phone)
    gradient = held.linear - held.precision @ POINT
    return gradient[DEFAULT_LAYOUT.blocks[block].coordinates] if block else gradient


def wait(town, days, *phones, stride=5):
    for _ in range(days // stride):
        town.next_day(stride)
        town.service.run_round()
        town.sync(*phones)


def recently(phone, days=10):
    return sum(list(phone.risk().exposure.values())[-days:])


def test_reporting_one_illness_again_changes_almost_nothing(town):
    once, daily = town.phone(), town.phone()
    once.record_symptoms(town.now - 3 * DAY)
    for age in range(4):
        daily.record_symptoms(town.now - age * DAY)
    town.sync(once, daily)
    assert gap(once.risk(), daily.risk()) < 0.01
    assert np.linalg.norm(derivative(once) - derivative(daily)) < 0.05 * np.linalg.norm(
        derivative(once)
    )


def test_a_real_onset_after_a_false_one_is_found(town):
    phone, fresh = town.phone(), town.phone()
    phone.record_symptoms(town.now - 10 * DAY)
    phone.record_test("pcr", False, town.now - 9 * DAY)
    fall_ill(phone), fall_ill(fresh)
    town.sync(phone, fresh)
    assert recently(phone) > 0.7 * recently(fresh) > 0.6


def test_a_second_illness_warns_contacts_and_outlasts_the_first_in_the_log(town):
    phone, once, reader = town.phone(), town.phone(), town.phone()
    fall_ill(phone)
    wait(town, 40, phone, once)
    town.meet(phone, reader, 8)
    town.next_day()
    fall_ill(phone), fall_ill(once)
    town.sync(phone, once, reader)
    assert reader.risk().infected > 0.15
    assert recently(phone) > 0.9 * recently(once)
    assert sent(phone).tally("infections") == pytest.approx(2, abs=0.1)
    # Neither illness is taken for a false alarm, which would have a gradient of over one.
    assert derivative(phone, "false_onset_rate") < 0.1

    exposed = max(phone.risk().exposure, key=phone.risk().exposure.get)
    wait(town, 24, phone, once, stride=8)
    wait(town, 14, phone, once, stride=1)  # the first illness leaves the grid day by day
    assert len(phone.entries()) == 2
    assert phone.risk().exposure[exposed] > 0.9 * once.risk().exposure[exposed]
    assert sent(phone).tally("infections") == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("how", ["deleted", "corrected"])
def test_a_mistaken_illness_leaves_the_pool_after_its_contacts_have_expired(town, how):
    before, mistaken, well = town.service.pooled(), town.phone(), town.phone()
    cases = town.phone(), town.phone()
    everyone = (*cases, mistaken, well)
    for phone, case in zip((mistaken, well), cases, strict=True):
        town.meet(phone, case, 4)
        fall_ill(case)

    def difference():
        """A transmission is scored by its sender, whom a late correction cannot reach."""
        gradients = [derivative(phone, "shedding_hazard") for phone in everyone]
        return np.linalg.norm([1, -1, 1, -1] @ np.array(gradients))

    wait(town, 5, *everyone)
    onset, test = fall_ill(mistaken)
    if how == "corrected":
        well.record_test("pcr", False)
    wait(town, 20, *everyone)
    assert mistaken.entries() == [onset, test]
    wrong = difference()
    assert wrong > 0.2

    mistaken.correct(replace(onset, day=onset.day + 1))
    wait(town, 1, *everyone, stride=1)
    assert difference() > 0.9 * wrong

    mistaken.delete(onset)
    if how == "deleted":
        mistaken.delete(test)
    else:
        mistaken.correct(replace(test, positive=False))
    wait(town, 1, *everyone, stride=1)
    # A negative that comes so late cannot add what it would have said of the expired meeting.
    left = 0.01 if how == "deleted" else 0.1
    assert difference() < left * wrong
    assert (
        np.linalg.norm(derivative(mistaken, "incubation") - derivative(well, "incubation")) < left
    )
    assert town.service.pooled() - before == sum(map(sent, everyone[1:]), sent(cases[0]))
