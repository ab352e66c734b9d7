"""Everyday situations, lived by real phones. Running this module prints docs/situations.md."""

from tests.phone.helpers import DAY, fall_ill
from tests.support.world import world

SITUATIONS = {}
EVENING = 16  # four hours close by


def situation(live):
    """`live(town, phone)` may return the owner's rate of contacts. Its docstring is its row."""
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
    return 200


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
    return 0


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


def advice_in(town, name):
    phone = town.phone(contribute=False)
    town.sync(phone)
    rate = SITUATIONS[name](town, phone)
    return phone.advice(rate)


def page(advice):
    rows = (
        f"| {SITUATIONS[name].__doc__} | `{each.rule}` | {' '.join(each.reasons)} |"
        for name, each in advice.items()
    )
    return "\n".join(
        [
            "# The advice in everyday situations",
            "",
            "Each row is what a real `Phone` said, with the default [costs and rules](advice.md)",
            "and the curves of a disease like COVID-19.",
            "`python -m tests.advice.situations` prints this page, and a test keeps it current.",
            "",
            "| situation | `rule` | what the owner reads |",
            "| --- | --- | --- |",
            *rows,
            "",
        ]
    )


def every_advice(town):
    return {name: advice_in(town, name) for name in SITUATIONS}


if __name__ == "__main__":
    with world() as town:
        print(page(every_advice(town)), end="")
