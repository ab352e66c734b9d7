"""Simulated people log the shares that they are told to, and `fit` tells whether they chose."""

from dataclasses import replace

import numpy as np
import pytest

from epipool.fitting.fit import FitOptions, model_for
from epipool.simulation import Disease, Epidemic, Habits, Town, simulate_outbreak
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError


def study_with(**habits):
    town = Town(people=3000, days=20, habits=Habits(**habits))
    return simulate_outbreak(Disease(seeding=0.2), town, np.random.default_rng(0)).study


@pytest.fixture(scope="module")
def ideal():
    return study_with()


def test_unlogged_onsets_prompt_the_same_tests(ideal):
    careless = study_with(logged_onsets=0.4)
    reports = [np.isfinite(each.people.onset[:, 0]).sum() for each in (careless, ideal)]
    assert reports[0] / reports[1] == pytest.approx(0.4, abs=0.06)
    assert np.array_equal(careless.tests.person, ideal.tests.person)


def test_only_negatives_go_unentered(ideal):
    some, every = study_with(logged_negatives=0.3).tests.positive, ideal.tests.positive
    assert some.sum() == every.sum()
    assert np.sum(~some) / np.sum(~every) == pytest.approx(0.3, abs=0.04)


def test_people_who_stop_testing_have_one_positive(ideal):
    tests = study_with(stop_testing=1).tests
    assert np.bincount(tests.person[tests.positive]).max() == 1
    assert np.bincount(ideal.tests.person[ideal.tests.positive]).max() > 1


def test_a_cold_that_spreads_in_couples_adds_that_share_of_illnesses():
    def illnesses(spread):
        disease = Disease(
            seeding=0, background_rate=0, false_onset_rate=0.002, false_onset_spread=spread
        )
        town = Town(people=10_000, days=60, strangers=0, household_sizes=(0, 1))
        epidemic = Epidemic(disease, town, np.random.default_rng(0))
        return sum(epidemic.step().reported_onset.sum() for _ in range(town.days))

    assert illnesses(0.5) / illnesses(0) == pytest.approx(1.5, abs=0.08)


def test_reporting_is_by_choice_where_phones_meet_strangers_and_nobody_was_enrolled(ideal):
    ill = np.isfinite(ideal.people.onset[:, 0])
    enrolled = replace(ideal, people=replace(ideal.people, index_case=ill))
    assert model_for(ideal, FitOptions()).reporting == "self"
    assert model_for(enrolled, FitOptions()).reporting == "complete"
    assert model_for(enrolled, FitOptions(Model(reporting="self"))).reporting == "self"


def test_complete_reporting_refuses_a_prior_for_a_habit():
    with pytest.raises(ModelError, match=r"complete reporting fixes logging\.onsets"):
        Model(priors={"logging.onsets": (0.3, 0.6)}, reporting="complete").to_json()
