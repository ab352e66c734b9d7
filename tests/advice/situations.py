"""Everyday situations, lived by real phones."""

from datetime import UTC, datetime

from epipool_client.inference.jit import accelerate
from tests.phone.helpers import DAY, fall_ill

SITUATIONS = {}
EVENING = 16  # four hours close by


def situation(live):
    """`live(town, phone)` may return the advice, if not the default. Its docstring is its row."""
    SITUATIONS[live.__name__] = live
    return live


def wait(town, days, *phones):
    while days:
        town.next_day(stride := min(days, 10))
        town.sync(*phones)
        days -= stride


def meet_case(town, phone, weight, days_ago):
    """The other falls ill a day after the meeting."""
    case = town.phone(contribute=False)
    town.meet(phone, case, weight)
    town.next_day()
    fall_ill(case)
    town.sync(case, phone)
    wait(town, days_ago - 1, case, phone)


def live_together(town, phone, days):
    housemate = town.phone(contribute=False)
    town.pair(phone, housemate)
    for _ in range(days):
        town.meet(phone, housemate, EVENING)
        town.next_day()
    town.sync(housemate, phone)
    return housemate


@situation
def new_phone(town, phone):
    """Well, with no news, on the first day"""


@situation
def forty_quiet_days(town, phone):
    """Well, with no news, after 40 days"""
    wait(town, 40, phone)


@situation
def nurse(town, phone):
    """A nurse with no news, who logs 40 people a day and meets 200"""
    for _ in range(5):
        for _ in range(40):
            phone.record_sighting(town.rng.bytes(16), 900, 50)
        wait(town, 1, phone)
    return phone.advice(200)


@situation
def healthy_housemate(town, phone):
    """Lives with someone who is well"""
    live_together(town, phone, 7)


@situation
def symptoms(town, phone):
    """Symptoms began today"""
    phone.record_symptoms()


@situation
def symptoms_and_early_negative(town, phone):
    """Symptoms and a negative lateral flow test, both today"""
    phone.record_symptoms()
    phone.record_test("lateral flow", False)


@situation
def cold(town, phone):
    """Symptoms four days ago, and three negative PCR tests since"""
    phone.record_symptoms()
    for _ in range(3):
        wait(town, 1, phone)
        phone.record_test("pcr", False)
    wait(town, 1, phone)


@situation
def untested(town, phone):
    """Symptoms five days ago, and no test"""
    phone.record_symptoms()
    wait(town, 5, phone)


@situation
def confirmed(town, phone):
    """Symptoms and a positive "PCR", both today"""
    phone.record_symptoms()
    phone.record_test("PCR", True)


@situation
def confirmed_hermit(town, phone):
    """The same, for someone who meets nobody"""
    fall_ill(phone)
    return phone.advice(0)


@situation
def confirmed_last_week(town, phone):
    """Symptoms and a positive PCR six days ago"""
    fall_ill(phone)
    wait(town, 6, phone)


@situation
def recovered(town, phone):
    """The same, twelve days ago"""
    fall_ill(phone)
    wait(town, 12, phone)


@situation
def silent_positive(town, phone):
    """No symptoms, and a positive "lateral flow" test today"""
    phone.record_test("lateral flow", True)


@situation
def unknown_kind(town, phone):
    """A positive "saliva" test, a kind that the model lacks"""
    phone.record_test("saliva", True)


@situation
def antibodies(town, phone):
    """Well, with a positive antibody test"""
    phone.record_test("antibody", True)


@situation
def second_illness(town, phone):
    """Symptoms and a positive PCR, 40 days after a first illness"""
    fall_ill(phone)
    wait(town, 40, phone)
    fall_ill(phone)


@situation
def ill_after_a_cold(town, phone):
    """Symptoms and a positive PCR, twelve days after an untested cold"""
    phone.record_symptoms()
    wait(town, 12, phone)
    fall_ill(phone)


@situation
def housemate_of_a_case(town, phone):
    """A housemate had symptoms and a positive PCR today"""
    housemate = live_together(town, phone, 7)
    fall_ill(housemate)
    town.sync(housemate, phone)


@situation
def met_a_case(town, phone):
    """An hour yesterday with a stranger who is now a confirmed case"""
    meet_case(town, phone, 4, 1)


@situation
def met_a_case_earlier(town, phone):
    """The same, five days ago"""
    meet_case(town, phone, 4, 5)


@situation
def met_a_case_and_tested(town, phone):
    """The same, eight days ago, with negative PCR tests yesterday and today"""
    meet_case(town, phone, 4, 8)
    for when in (town.now - DAY, town.now):
        phone.record_test("pcr", False, when)


@situation
def passed_a_case(town, phone):
    """Half a minute, three days ago, with a stranger who is now a confirmed case"""
    meet_case(town, phone, 1 / 30, 3)


@situation
def common_source(town, phone):
    """Well, but two strangers met five days ago are now confirmed cases"""
    cases = [town.phone(contribute=False) for _ in range(2)]
    for case in cases:
        town.meet(phone, case, 4)
    town.next_day(5)
    for case in cases:
        fall_ill(case)
    town.sync(*cases, phone)


def family(town, phone):
    """Returns the other parent. Their child, Mia, has no phone."""
    other = town.phone(contribute=False)
    phone.groups.start("home")
    other.groups.join("home", phone.groups.invite("home"))
    phone.groups.add_housemate("home", "Mia")
    at_home(town, 7, phone, other)
    return other


def at_home(town, days, phone, other):
    for _ in range(days):
        town.meet(phone, other, EVENING)
        town.next_day()
        town.sync(other, phone)


def follow(phone, who=None):
    """Take the test that is advised for today, which is negative."""
    advice = phone.advice(who=who)
    if advice.test_in == 0:
        phone.record_test(advice.test, False, who=who)
    return advice


def cold_at_home(town, phone):
    other = family(town, phone)
    phone.record_symptoms(who="Mia")
    at_home(town, 1, phone, other)
    phone.record_test("antigen", False, who="Mia")
    at_home(town, 1, phone, other)
    return other


@situation
def child_with_a_cold(town, phone):
    """Mia, a child with no phone, has had a cold for two days, and a negative antigen test"""
    cold_at_home(town, phone)


@situation
def child_with_a_cold_elsewhere(town, phone):
    """The same, on the other parent's phone"""
    other = cold_at_home(town, phone)
    town.sync(other)
    return other.advice()


@situation
def child_falls_ill(town, phone):
    """Mia's symptoms began today"""
    family(town, phone)
    phone.record_symptoms(who="Mia")


@situation
def for_the_child(town, phone):
    """The same, asking for Mia"""
    child_falls_ill(town, phone)
    return phone.advice(who="Mia")


def partner_is_a_case(town, phone, days):
    other = family(town, phone)
    fall_ill(other)
    town.sync(other, phone)
    for _ in range(days):
        follow(phone)
        at_home(town, 1, phone, other)


@situation
def child_of_a_case(town, phone):
    """Asking for Mia, two days after the other parent's symptoms and positive PCR"""
    partner_is_a_case(town, phone, 2)
    return phone.advice(who="Mia")


@situation
def sixth_day_with_a_case(town, phone):
    """Lives with a case of five days ago, and has taken every advised test"""
    partner_is_a_case(town, phone, 5)


@situation
def eleventh_day_with_a_case(town, phone):
    """The same, ten days on"""
    partner_is_a_case(town, phone, 10)


@situation
def keeping_apart(town, phone):
    """Mia tested positive two days ago, and has kept to her room"""
    other = family(town, phone)
    phone.record_test("pcr", True, who="Mia")
    phone.record_status("keeping_apart", who="Mia")
    at_home(town, 2, phone, other)


@situation
def immune_parent(town, phone):
    """Mia is a case since yesterday, and the owner was one a month before installing the app"""
    phone.record_past_infection(town.now - 30 * DAY)
    other = family(town, phone)
    phone.record_symptoms(who="Mia")
    phone.record_test("pcr", True, who="Mia")
    at_home(town, 1, phone, other)


@situation
def a_week_offline(town, phone):
    """A contact is ill, but the phone has not synced for a week"""
    town.meet(phone, case := town.phone(contribute=False), 4)
    town.next_day(7)
    fall_ill(case)
    town.sync(case)


@situation
def negative_for_influenza(town, phone):
    """Symptoms yesterday, and a negative "influenza" test today"""
    phone.record_symptoms(town.now - DAY)
    phone.record_test("influenza", False)


@situation
def positive_for_influenza(town, phone):
    """Well, with a positive "Flu A" test and a "vaccine" entry"""
    phone.record_test("Flu A", True)
    phone.record_test("vaccine", True)


@situation
def lingering_positive(town, phone):
    """A case 30 days ago, well, with positive PCR tests on days 14, 21 and 30"""
    fall_ill(phone)
    for days in (14, 7, 9):
        wait(town, days, phone)
        phone.record_test("pcr", True)


@situation
def antigen_still_positive(town, phone):
    """A case six days ago, whose antigen test is positive today"""
    confirmed_last_week(town, phone)
    phone.record_test("antigen", True)


@situation
def doubtful_positive(town, phone):
    """No symptoms, a positive antigen test yesterday, and a negative PCR today"""
    phone.record_test("antigen", True)
    wait(town, 1, phone)
    phone.record_test("pcr", False)


@situation
def false_positive(town, phone):
    """The same, with a second negative PCR a day later"""
    doubtful_positive(town, phone)
    wait(town, 1, phone)
    phone.record_test("pcr", False)


@situation
def ill_after_a_false_positive(town, phone):
    """The same, with symptoms three days later"""
    false_positive(town, phone)
    wait(town, 3, phone)
    phone.record_symptoms()


@situation
def hermit_after_five_days(town, phone):
    """A case five days ago, who meets nobody"""
    fall_ill(phone)
    wait(town, 5, phone)
    return phone.advice(0)


@situation
def daily_symptoms(town, phone):
    """A case 14 days ago, who has recorded symptoms every day"""
    fall_ill(phone)
    for _ in range(14):
        wait(town, 1, phone)
        phone.record_symptoms()


@situation
def still_ill(town, phone):
    """A case nine days ago, who is still ill"""
    fall_ill(phone)
    wait(town, 9, phone)
    phone.record_status("still_ill")


@situation
def better_but_positive(town, phone):
    """A case two days ago, who has recovered"""
    fall_ill(phone)
    wait(town, 2, phone)
    phone.record_status("recovered")


@situation
def symptoms_after_many_tests(town, phone):
    """Symptoms today, after antigen tests for work on each of the last three days"""
    for _ in range(3):
        phone.record_test("antigen", False)
        wait(town, 1, phone)
    phone.record_symptoms()


def abroad(town, zone, hour):
    """A phone, at that hour of the next UTC day."""
    town.service.clock.set((town.now // DAY + 1) * DAY + hour * 3600)
    town.sync(phone := town.phone(contribute=False, timezone=zone))
    return phone


@situation
def los_angeles(town, phone):
    """In Los Angeles, a positive test two hours ago, before midnight UTC"""
    phone = abroad(town, "America/Los_Angeles", 1)
    phone.record_test("pcr", True, town.now - 2 * 3600)
    return phone.advice()


@situation
def auckland(town, phone):
    """In Auckland, symptoms entered with today's date, which is tomorrow's in UTC"""
    phone = abroad(town, "Pacific/Auckland", 20)
    phone.record_symptoms(datetime.fromtimestamp(town.now + DAY, UTC).date())
    return phone.advice()


def advice_in(town, name):
    phone = town.phone(contribute=False)
    town.sync(phone)
    return SITUATIONS[name](town, phone) or phone.advice()


def every_advice(town):
    accelerate()
    try:
        return {name: advice_in(town, name) for name in SITUATIONS}
    finally:
        accelerate(enabled=False)
