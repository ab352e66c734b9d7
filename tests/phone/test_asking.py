"""What an app knows beyond reports and results: check-ins, laboratories and its own advice."""

import pytest

from epipool_client import CheckIn
from epipool_models.families.model import DEFAULT_LAYOUT
from tests.phone.helpers import DAY, fall_ill, sent
from tests.support.world import KnownDisease, disease, world

HABITS = {
    "logging.onsets": 0.4,
    "logging.negatives": 0.3,
    "false_onset_rate": 0.002,
    "testing.pcr.routine": 0.002,
    "testing.pcr.prompted": 0.7,
    "testing.pcr.advised": 0.5,
    "testing.pcr.laboratory": 0.2,
}


@pytest.fixture(scope="module")
def town():
    with world(refitter=KnownDisease(scatter=1e-4, habits=HABITS)) as made:
        yield made


def gradient(phone, block):
    point = DEFAULT_LAYOUT.coordinates(disease(DEFAULT_LAYOUT, **HABITS))
    held = sent(phone)
    return (held.linear - held.precision @ point)[DEFAULT_LAYOUT.blocks[block].coordinates].item()


def test_an_answer_counts_for_more_than_silence_and_no_answer_for_nothing(town):
    well, silent, ignoring, case = (town.phone() for _ in range(4))
    for phone in (well, silent, ignoring):
        town.meet(phone, case, 8)
    town.next_day()
    fall_ill(case)
    town.sync(case, ignoring)
    at_first = ignoring.risk().infected
    for _ in range(10):
        well.record_check_in()
        ignoring.record_check_in(answered=False)
        town.next_day()
    town.sync(well, silent, ignoring)
    risks = [phone.risk().infected for phone in (well, silent, ignoring)]
    assert risks[0] < 0.8 * risks[1] < 0.7 * risks[2]
    assert risks[2] == pytest.approx(at_first, abs=0.02)
    assert abs(gradient(ignoring, "asymptomatic_share")) < gradient(well, "asymptomatic_share") / 10

    # Someone who logs symptoms is watched again, and is believed.
    ignoring.record_symptoms()
    assert ignoring.risk().infected > risks[2] + 0.2


def test_a_check_in_reaches_back_to_the_last_answer_and_at_most_a_week(town, tmp_path):
    with town.phone(tmp_path / "phone") as phone:
        first = phone.record_check_in(when=town.now - 3 * DAY)
        phone.record_check_in(answered=False, when=town.now - DAY)
        last = phone.record_check_in()
        assert (first.day - first.since, last.since) == (7, first.day)
        with pytest.raises(ValueError, match="days up to its own"):
            phone.record_check_in(when=town.now - DAY, since=town.now)
        with pytest.raises(ValueError, match="True or False"):
            phone.record_check_in("no")
        phone.record_test_advice()
        held = phone.entries()
    assert [type(entry) for entry in held[:3]] == [CheckIn] * 3
    assert town.phone(tmp_path / "phone").entries() == held


def test_an_advised_test_is_no_sign_of_unlogged_symptoms(town):
    advised, unprompted = town.phone(), town.phone()
    town.next_day(5)
    advised.record_test_advice(town.now - DAY)
    for phone in (advised, unprompted):
        phone.record_test("pcr", False, town.now - DAY)
    town.sync(advised, unprompted)
    recent = [list(phone.risk().infectiousness.values())[-1] for phone in (advised, unprompted)]
    assert recent[0] < recent[1] / 3
    assert gradient(advised, "testing.pcr.advised") > 0
    assert (
        gradient(advised, "testing.pcr.routine") < 0 < gradient(unprompted, "testing.pcr.routine")
    )


def test_a_laboratorys_negative_does_not_say_that_people_enter_theirs(town):
    laboratory, own = town.phone(), town.phone()
    town.next_day()
    laboratory.record_test("pcr", False, laboratory=True)
    own.record_test("pcr", False)
    town.sync(laboratory, own)
    assert gradient(laboratory, "logging.negatives") == pytest.approx(0, abs=0.02)
    # A negative is entered with the chance sin(root)^2, whose logarithm has this derivative.
    assert gradient(own, "logging.negatives") == pytest.approx(2 * (0.7 / 0.3) ** 0.5, abs=0.02)
