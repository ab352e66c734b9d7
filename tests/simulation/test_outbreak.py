"""Simulated records, against the chances that the model's definitions give them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.special import expit

from epipool.simulation import (
    ANTIGEN,
    Assay,
    CaseList,
    Disease,
    Epidemic,
    Plateau,
    Screening,
    Town,
    simulate_cases,
    simulate_outbreak,
)

DISEASE = Disease(
    incubation_mean=3,
    incubation_cv=0.7,
    shedding_amount=0.4,
    shedding=Plateau(-3, 6, 1, 1.5),
    asymptomatic_share=0.4,
    asymptomatic_ratio=0.3,
    top_fifth_share=0.2,
    background_rate=0.004,
    seeding=0.03,
    earlier_rate=0.005,
    false_onset_rate=0.003,
    tests=(Assay("pcr", 0.8, Plateau(-4, 9, 1, 2), 0.95), ANTIGEN),
)
SCREENING = {"pcr": Screening(0.2, 0.5, 2)}
TOWN = Town(people=20_000, days=20, workplace_size=4, strangers=2, screening=SCREENING)


def rng(seed=0):
    return np.random.default_rng(seed)


def plateau(x, start, duration, rise, fall):
    return expit((x - start) / rise) * expit((start + duration - x) / fall)


def assert_calibrated(happened, chance, groups=0):
    """In each group, the count is within 4.5 SD of what the chances predict."""
    happened, chance, groups = (a.ravel() for a in np.broadcast_arrays(happened, chance, groups))
    assert chance.sum() > 20
    for group in np.unique(groups):
        p = chance[groups == group]
        error = happened[groups == group].sum() - p.sum()
        assert abs(error) < 4.5 * np.sqrt((p * (1 - p)).sum()) + 1, group


@pytest.fixture(scope="module")
def outbreak():
    return simulate_outbreak(DISEASE, TOWN, rng())


def test_exposures_follow_the_recorded_contacts(outbreak):
    contacts, exposure = outbreak.study.contacts, outbreak.exposure_day
    days = np.arange(TOWN.days)
    x = days - outbreak.onset_day[:, None]
    shedding = (x >= -7) & (x <= 16) & (days > exposure[:, None])
    hazard = 0.4 * plateau(x, -3, 6, 1, 1.5) / plateau(np.arange(-7, 17), -3, 6, 1, 1.5).sum()
    hazard = np.where(shedding, hazard, 0) * np.where(outbreak.asymptomatic, 0.3, 1)[:, None]
    force = np.zeros(hazard.shape)
    day = contacts.time.astype(int)
    np.add.at(force, (contacts.a, day), contacts.weight * hazard[contacts.b, day])
    np.add.at(force, (contacts.b, day), contacts.weight * hazard[contacts.a, day])
    chance = 1 - np.exp(-force) * (1 - 0.004) * np.where(days == 0, 1 - 0.03, 1)

    at_risk = ~(exposure[:, None] < days)
    exposed = (exposure[:, None] == days)[at_risk]
    strength = np.digitize(force, [1e-12, 0.01, 0.03, 0.1, 0.2])
    for groups in (0 * strength, strength, np.broadcast_to(days, at_risk.shape)):
        assert_calibrated(exposed, chance[at_risk], groups[at_risk])
    earlier = np.arange(-7, 0)
    assert np.nanmin(exposure) == -7
    assert_calibrated(exposure[:, None] == earlier, 0.005 * 0.995 ** (earlier + 7), earlier)


def test_results_follow_the_curve_only_after_exposure(outbreak):
    tests = outbreak.study.tests
    day = np.floor(tests.time)
    x = day - outbreak.onset_day[tests.person]
    covered = (day > outbreak.exposure_day[tests.person]) & (x >= -7) & (x <= 35)
    chance = np.where(covered, 0.8 * plateau(x, -4, 9, 1, 2), 0.05)
    on_exposure_day = day == outbreak.exposure_day[tests.person]
    assert set(tests.kind) == {"pcr"}
    assert_calibrated(tests.positive, chance, np.where(covered, x, 99 + on_exposure_day))


def test_taking_a_test_depends_only_on_the_reported_onset(outbreak):
    tests = outbreak.study.tests
    taken = np.zeros((TOWN.people, TOWN.days), bool)
    taken[tests.person, tests.time.astype(int)] = True
    due = outbreak.study.people.onset[:, :1] + 2 == np.arange(TOWN.days)
    infected = np.isfinite(outbreak.exposure_day)[:, None]
    assert_calibrated(taken, np.where(due, 1 - 0.8 * 0.5, 0.2), 2 * due + infected)


def test_the_table_holds_the_first_reported_onset(outbreak):
    reported = outbreak.study.people.onset[:, :1]
    days = np.arange(TOWN.days)
    true = (outbreak.onset_day[:, None] == days) & ~outbreak.asymptomatic[:, None]
    waiting = ~(reported < days)
    assert (reported == days)[waiting & true].all()
    assert_calibrated((reported == days)[waiting & ~true], 0.003)
    assert_calibrated(outbreak.asymptomatic[np.isfinite(outbreak.exposure_day)], 0.4)
    assert np.nanmean(outbreak.onset_day - outbreak.exposure_day) == pytest.approx(3, abs=0.1)


def test_households_meet_daily_and_colleagues_on_weekdays(outbreak):
    contacts = outbreak.study.contacts
    day = contacts.time.astype(int)
    at_home = np.bincount(day[contacts.known & (contacts.weight == 3)])
    at_work = np.bincount(day[contacts.known & (contacts.weight == 1)], minlength=20)
    assert len(set(at_home)) == 1
    assert at_work.tolist() == [6 * 3000 * (d % 7 < 5) for d in range(20)]
    assert 2 * (~contacts.known).sum() / (20_000 * 20) == pytest.approx(2, rel=0.01)
    assert (day == 0).sum() == pytest.approx(TOWN.contacts_a_day(), rel=0.02)
    assert (contacts.a != contacts.b).all()


def test_a_fifth_of_people_hold_the_stated_share_of_hazard():
    disease = replace(DISEASE, top_fifth_share=0.7, asymptomatic_share=0, seeding=1, earlier_rate=0)
    epidemic = Epidemic(disease, TOWN, rng())
    epidemic.step()
    factor = epidemic.hazard_factor
    assert np.unique(factor) == pytest.approx([0.3 / 0.8, 0.7 / 0.2])
    assert_calibrated(factor > 1, 0.2)
    alike = epidemic.incubation_days == 1
    np.testing.assert_allclose(epidemic.hazard(1)[alike], factor[alike] * disease.hazard()[7])


def test_people_without_the_app_spread_but_are_not_recorded():
    town = Town(people=600, days=15)
    everyone = simulate_outbreak(DISEASE, town, rng())
    some = simulate_outbreak(DISEASE, replace(town, uptake=0.6), rng())
    kept = np.array(some.study.people.ids, int)
    assert_calibrated(np.isin(np.arange(600), kept), 0.6)
    assert_array_equal(some.exposure_day, everyone.exposure_day[kept])
    contacts, tests = everyone.study.contacts, everyone.study.tests
    both = np.isin(contacts.a, kept) & np.isin(contacts.b, kept)
    assert_array_equal(kept[some.study.contacts.b], contacts.b[both])
    assert_array_equal(kept[some.study.tests.person], tests.person[np.isin(tests.person, kept)])


def run(isolated, **options):
    epidemic = Epidemic(DISEASE, Town(people=1000), rng())
    return epidemic, [epidemic.step(isolated, **options) for _ in range(20)]


def test_isolating_those_never_exposed_changes_nothing_for_anyone_else():
    free, _ = run(None)
    paired, days = run(spared := np.isnan(free.exposure_day))
    assert_array_equal(paired.exposure_day, free.exposure_day)
    assert_array_equal(paired.test("pcr", 12), free.test("pcr", 12))
    assert not any(spared[day.meetings.a].any() or spared[day.meetings.b].any() for day in days)


def test_isolation_stops_spread_but_can_spare_households():
    everyone = np.ones(1000, bool)
    (alone, _), (home, days), (free, _) = run(everyone), run(everyone, at_home=True), run(None)
    counts = [np.isfinite(epidemic.exposure_day).sum() for epidemic in (alone, home, free)]
    assert counts[0] < counts[1] < counts[2]
    assert set(days[0].meetings.weight) == {3}


def test_a_morning_test_equals_the_evening_one_and_the_future_is_refused():
    epidemic, _ = run(None)
    morning = epidemic.test("pcr", 20)
    with pytest.raises(ValueError, match="day 21"):
        epidemic.test("pcr", 21)
    epidemic.step()
    assert_array_equal(epidemic.test("pcr", 20), morning)


@pytest.mark.parametrize("growth_rate", [0.0, 0.25])
def test_within_a_window_exposure_follows_the_growth_rate(growth_rate):
    case_list = CaseList(40_000, days=15, growth_rate=growth_rate, cut_off=False)
    cases = simulate_cases(Disease(), case_list, rng())
    start, end = cases.study.people.exposure.T[:, :, None]
    offset = np.arange(7)
    weight = np.exp(growth_rate * offset) * (start + offset < end)
    happened = cases.exposure_day[:, None] == start + offset
    groups = offset + 7 * (start == 0) + 14 * (end == 15)
    assert_calibrated(happened, weight / weight.sum(axis=1, keepdims=True), groups)
    assert (cases.onset_day - cases.exposure_day).mean() == pytest.approx(5.5, abs=0.06)
    assert np.isnan(cases.study.people.followed).all()


def test_a_cut_off_during_growth_favours_short_delays():
    cases = simulate_cases(Disease(), CaseList(20_000, days=30, growth_rate=0.2), rng())
    people, delays = cases.study.people, np.arange(30)
    assert (len(people.ids), people.onset.max(), set(people.followed[:, 1])) == (20_000, 30, {30})
    seen = Disease().delay.daily(30) * (np.exp(0.2 * (30 - delays)) - 1)
    drawn = (cases.onset_day - cases.exposure_day)[:, None]
    assert_calibrated(drawn == delays, seen / seen.sum(), np.minimum(delays, 13))
    assert drawn.mean() < 5
