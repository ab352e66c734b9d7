"""What real phones at their default settings tell their owners."""

import re
from pathlib import Path

import numpy as np
import pytest

from epipool_client.advice.words import TEMPLATES
from epipool_models.families.model import Model
from tests.advice.pages import PAGES, page
from tests.advice.situations import (
    SITUATIONS,
    advice_in,
    at_home,
    every_advice,
    family,
    follow,
    live_together,
)
from tests.phone.helpers import DAY, fall_ill
from tests.support.world import KnownDisease, world

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module", params=["a known disease", "the default prior"])
def town(request, refitter):
    with world(refitter=refitter if request.param == "the default prior" else None) as town:
        town.is_known = request.param == "a known disease"
        yield town


@pytest.fixture(scope="module")
def advice(town):
    return every_advice(town)


def codes(advice):
    return [sentence.code for sentence in advice.sentences]


@pytest.mark.parametrize(
    "name",
    [
        "confirmed",
        "confirmed_hermit",
        "second_illness",
        "ill_after_a_cold",
        "silent_positive",
        "unknown_kind",
    ],
)
def test_a_fresh_positive_is_believed_and_means_five_days_at_home(advice, name):
    assert (advice[name].isolate, advice[name].rule) == (True, "positive_test")
    assert advice[name].release_in >= 5
    assert advice[name].infected > 0.5
    assert advice[name].infectiousness > 0.2 * advice["confirmed"].infectiousness
    assert ("generic_test" in codes(advice[name])) == (name == "unknown_kind")


@pytest.mark.parametrize(
    "name", ["new_phone", "forty_quiet_days", "nurse", "healthy_housemate", "antibodies"]
)
def test_with_no_evidence_nobody_is_told_to_isolate_or_test(advice, name):
    assert (advice[name].isolate_in, advice[name].test) == (None, None)
    assert advice[name].rule == advice[name].test_rule == "no_evidence"


def test_symptoms_lead_to_a_test_and_to_another_if_it_came_too_early(advice):
    names = ("symptoms", "symptoms_and_early_negative", "untested")
    assert [(advice[n].test_in, advice[n].test_rule) for n in names] == [
        (day, "symptoms") for day in (0, 1, 0)
    ]
    assert advice["symptoms"].isolate


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("housemate_of_a_case", "contact_ill"),
        ("met_a_case_earlier", "contact_ill"),
        ("common_source", "contact_ill_since"),
    ],
)
def test_a_contact_of_a_case_is_told_so_and_offered_a_test(advice, name, told):
    assert told in codes(advice[name])
    assert advice[name].isolate
    assert advice[name].test


@pytest.mark.parametrize(
    ("name", "isolates", "told"),
    [
        ("child_with_a_cold", False, "Mia has been unwell but tested negative yesterday"),
        ("child_with_a_cold_elsewhere", False, "you live with has been unwell but tested negative"),
        ("child_falls_ill", True, "They should take a test"),
        ("for_the_child", True, "This advice is for Mia."),
        ("child_of_a_case", True, "Someone you live with tested positive 2 days ago."),
        ("sixth_day_with_a_case", True, "Keep apart at home"),
        ("eleventh_day_with_a_case", False, "Someone you live with tested positive 10 days ago."),
        ("immune_parent", False, "unlikely to catch it again yet"),
        ("a_week_offline", False, "last checked for warnings 7 days ago"),
        ("negative_for_influenza", True, "test today, and record the result"),
        ("positive_for_influenza", False, '"vaccine" entry is not a test for this infection'),
        ("lingering_positive", False, "most likely from the same infection"),
        ("antigen_still_positive", True, "You tested positive today."),
        ("silent_positive", True, "Take a PCR test today to check that result"),
        ("doubtful_positive", True, "one is not enough"),
        ("false_positive", False, "was probably wrong"),
        ("ill_after_a_false_positive", True, "and record the result"),
        ("hermit_after_five_days", False, "You could still pass it on"),
        ("daily_symptoms", True, "Your symptoms began 14 days ago."),
        ("still_ill", True, "You still have symptoms"),
        ("better_but_positive", True, "at least 5 days"),
        ("symptoms_after_many_tests", True, "test today, and record the result"),
        ("los_angeles", True, "You tested positive today"),
        ("auckland", True, "Your symptoms began today"),
    ],
)
def test_what_a_family_is_told(advice, name, isolates, told):
    assert told in " ".join(advice[name].reasons)
    assert advice[name].isolate == isolates


def test_old_advice_says_so_first(advice):
    assert [name for name, each in advice.items() if "stale" in codes(each)] == ["a_week_offline"]
    assert codes(advice["a_week_offline"])[0] == "stale"


def test_keeping_apart_lowers_the_risk(town, compiled):
    def chance(*states):
        other = family(town, phone := town.phone(contribute=False))
        phone.record_test("pcr", True, who="Mia")
        for state in states:
            phone.record_status(state, who="Mia")
        at_home(town, 3, phone, other)
        return phone.risk().infected

    assert chance("keeping_apart") < chance() == pytest.approx(chance("keeping_apart", "together"))


def test_the_owner_reads_a_few_plain_sentences_and_no_costs(advice):
    for each in advice.values():
        assert {"what", "why", "change"} <= {sentence.part for sentence in each.sentences}
        assert ("release" in codes(each)) == (each.release_in is not None)
        assert len(each.reasons) <= 9
        assert not re.search(r"of life|cost|%|posterior", " ".join(each.reasons))
        assert "days of life" in " ".join(each.workings)


def test_the_docs_are_what_the_code_says(town, advice):
    assert len(SITUATIONS) >= 20
    for code, (part, _) in TEMPLATES.items():
        assert re.search(rf"\*\*{part}:\*\* .*`{code}`", (DOCS / "advice.md").read_text())
    if town.is_known:
        for path, brief in PAGES.items():
            assert path.read_text() == page(advice, brief)


def test_the_operators_rules_and_aliases_reach_the_phone():
    rules, aliases = {"positive_days": 12}, {"pcr": ["Abstrich"]}
    with world(Model(rules=rules, aliases=aliases)) as town:
        assert advice_in(town, "confirmed_hermit").release_in == 12
        phones = [town.phone() for _ in range(3)]
        for phone, name in zip(phones, ("pcr", " ABSTRICH.", "RT-PCR test"), strict=True):
            phone.record_test(name, True)
        town.sync(*phones)
        assert phones[0].risk() == phones[1].risk() == phones[2].risk()


def live_at_random(town, rng, phone):
    """Returns the days ago of each onset and positive, and whether any contact had either."""
    onsets, positives, contact_ill = [], [], False
    own_signs, others_signs = rng.random(2) < (0.6, 0.3)
    housemate = live_together(town, phone, 1) if rng.random() < 0.3 else None
    for stride in rng.choice([1, 1, 2, 4, 12, 35], rng.integers(1, 5)):
        for _ in range(rng.choice([0, 5, 60])):
            phone.record_sighting(rng.bytes(16), rng.uniform(60, 7200), 50)
        other = housemate or town.phone(contribute=False)
        town.meet(phone, other, rng.choice([0.2, 4, 60]))
        town.next_day(int(stride))
        onsets, positives = ([age + stride for age in ages] for ages in (onsets, positives))
        if others_signs and rng.random() < 0.5:
            fall_ill(other)
            contact_ill = True
        town.sync(other, phone, times=1 + (stride > 2))
        if own_signs and rng.random() < 0.4:
            onsets.append(age := int(rng.integers(3)))
            phone.record_symptoms(town.now - age * DAY)
        for _ in range(rng.integers(3)):
            age, positive = int(rng.integers(3)), bool(own_signs and rng.random() < 0.4)
            kind = str(rng.choice(["pcr", "PCR", "antigen", "Lateral flow", "spit"]))
            phone.record_test(kind, positive, town.now - age * DAY)
            positives += [age] * positive
    return onsets, positives, contact_ill


@pytest.mark.parametrize("background_rate", [2e-5, 5e-4, 5e-3])
def test_in_random_lives_signs_get_a_response_and_isolation_needs_evidence(background_rate):
    rng, seen = np.random.default_rng(int(1 / background_rate)), set()
    with world(refitter=KnownDisease(background_rate)) as town:
        for _ in range(25):
            town.service.run_round()
            phone = town.phone(contribute=False, immunity_days=rng.choice([60, 60, None]))
            town.sync(phone)
            onsets, positives, contact_ill = live_at_random(town, rng, phone)
            advice = phone.advice(float(rng.choice([0, 1, 10, 200])))
            seen.add(advice.rule)
            # A positive soon after another is the same infection.
            first = max((age for age in positives if age < min(positives) + 43), default=99)
            if first < 5 or min(onsets, default=99) < 2:
                assert advice.isolate
            if 0 in onsets and not positives and 1 not in onsets and 2 not in onsets:
                taken = [each.day for each in phone.entries() if hasattr(each, "positive")]
                at_the_limit = sum(day > town.now // DAY - 7 for day in taken) >= 3
                assert advice.test_in in range(8 if at_the_limit else 2)
            if not (onsets or positives or contact_ill):
                assert (advice.isolate_in, advice.test) == (None, None)
            town.phones.close()
    assert seen >= {"positive_test", "no_evidence"}


@pytest.mark.parametrize("seed", range(4))
def test_in_random_households_the_limits_hold_and_signs_get_a_response(seed, compiled):
    rng = np.random.default_rng(seed)
    with world(refitter=KnownDisease(float(rng.choice([2e-5, 5e-4, 5e-3])))) as town:
        phone = town.phone(contribute=False)
        other, days = family(town, phone), []
        recorder, who = ((phone, "Mia"), (other, None))[seed % 2]
        for day in range(13):
            if day == 0 or (day < 7 and rng.random() < 0.2):
                recorder.record_symptoms(who=who)
            if day < 12 and rng.random() < 0.3:
                recorder.record_test(str(rng.choice(["pcr", "antigen"])), seed < 3, who=who)
            town.sync(other, phone)
            days.append(follow(phone))
            at_home(town, 1, phone, other)
        assert (seed < 3) <= sum(each.isolate for each in days) <= 10
        tested = [each.test_in == 0 for each in days]
        assert (seed < 3) <= np.convolve(tested, np.ones(7)).max() <= 2

        phone.record_symptoms()
        advice = phone.advice()
        assert (advice.isolate, advice.test_in) == (True, 0)
        phone.record_test("antigen", True)
        assert phone.advice().rule == "positive_test"
