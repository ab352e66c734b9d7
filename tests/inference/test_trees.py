"""Belief propagation against the sum over every joint state, on random trees of known pairs."""

import itertools

import numpy as np
import pytest

from epipool.scenarios.infer import infer
from epipool.scenarios.scenario import Scenario

DAYS, DELAYS = 5, 3


def random_scenario(rng, people, top_fifth_share):
    def curve(steps, highest):
        return rng.uniform(0, highest, steps).tolist()

    pairs = [(str(rng.integers(person)), str(person)) for person in range(1, people)]
    return Scenario.model_validate(
        {
            "days": DAYS,
            "model": {
                "incubation": rng.dirichlet(np.ones(DELAYS)).tolist(),
                "asymptomatic_share": rng.uniform(0.1, 0.7),
                "shedding": {
                    "first_day": int(rng.integers(-4, 2)),
                    "symptomatic": curve(3, 0.5),
                    "asymptomatic": curve(3, 0.3),
                    "top_fifth_share": top_fifth_share,
                },
                "tests": {
                    "swab": {
                        "first_day": int(rng.integers(-3, 2)),
                        "specificity": rng.uniform(0.9, 0.999),
                        "sensitivity": curve(4, 1),
                    }
                },
                "background_rate": 10 ** rng.uniform(-4, -1),
                "false_onset_rate": 10 ** rng.uniform(-4, -2),
            },
            "people": [
                {
                    "id": str(person),
                    "onsets": np.flatnonzero(rng.random(DAYS) < 0.12).tolist(),
                    "tests": [
                        {"day": int(day), "kind": "swab", "positive": bool(rng.random() < 0.5)}
                        for day in rng.integers(DAYS, size=rng.integers(3))
                    ],
                }
                for person in range(people)
            ],
            "known_pairs": pairs,
            "contacts": [
                {"day": day, "a": a, "b": b, "weight": rng.uniform(0.3, 3)}
                for (a, b), day in itertools.product(pairs, range(DAYS))
                if rng.random() < 0.7
            ],
        }
    )


def lookup(curve, first_day, lag, otherwise):
    return curve[lag - first_day] if 0 <= lag - first_day < len(curve) else otherwise


def own_states(scenario, person):
    """Each state's exposure day, its weight from own evidence, and its daily escape."""
    model, top = scenario.model, scenario.model.shedding.top_fifth_share
    levels = [(1, 1)] if top == 0.2 else [(0.8, (1 - top) / 0.8), (0.2, top / 0.2)]
    states = [(DAYS, 0, True, (1, 1))]
    states += itertools.product(range(DAYS), range(DELAYS), [False, True], levels)
    for exposure, delay, silent, (share, multiple) in states:
        onset, weight = exposure + delay, share
        if exposure < DAYS:
            weight *= model.incubation[delay]
            weight *= model.asymptomatic_share if silent else 1 - model.asymptomatic_share
        for day in range(DAYS):
            chance = 1 if day == onset and not silent else model.false_onset_rate
            weight *= chance if day in person.onsets else 1 - chance
        for test in person.tests:
            kind = model.tests[test.kind]
            chance = 1 - kind.specificity
            if test.day > exposure:
                chance = lookup(kind.sensitivity, kind.first_day, test.day - onset, chance)
            weight *= chance if test.positive else 1 - chance
        curve = model.shedding.asymptomatic if silent else model.shedding.symptomatic
        spared = [
            (1 - lookup(curve, model.shedding.first_day, day - onset, 0) * (day > exposure))
            ** multiple
            for day in range(DAYS)
        ]
        yield exposure, weight, spared


def enumerate_exposure_days(scenario):
    count = len(scenario.people)

    def along(person, values):
        return np.reshape(values, [-1 if axis == person else 1 for axis in range(count)])

    tables = [
        list(map(np.array, zip(*own_states(scenario, p), strict=True))) for p in scenario.people
    ]
    joint = 1.0
    for person, (exposure, weight, _) in enumerate(tables):
        exposure, factor = along(person, exposure), along(person, weight)
        for day in range(DAYS):
            escape = 1 - scenario.model.background_rate
            for contact in scenario.contacts:
                ends = [int(contact.a), int(contact.b)]
                if contact.day == day and person in ends:
                    other = sum(ends) - person
                    escape = escape * along(other, tables[other][2][:, day] ** contact.weight)
            factor = factor * np.where(
                exposure > day, escape, np.where(exposure == day, 1 - escape, 1)
            )
        joint = joint * factor
    for person, (exposure, _, _) in enumerate(tables):
        marginal = joint.sum(axis=tuple(axis for axis in range(count) if axis != person))
        yield np.bincount(exposure, marginal)[:DAYS] / joint.sum()


@pytest.mark.parametrize("seed", range(24))
def test_bundles_are_exact_on_a_tree(seed):
    people, top_fifth_share = [(2, 0.7), (3, 0.5), (4, 0.2)][seed % 3]
    scenario = random_scenario(np.random.default_rng(seed), people, top_fifth_share)
    found = [person["exposure_day"] for person in infer(scenario)["people"].values()]
    np.testing.assert_allclose(found, list(enumerate_exposure_days(scenario)), atol=1e-6)


def test_a_case_who_may_be_a_superspreader_is_not_taken_for_the_start_of_a_chain():
    scenario = random_scenario(np.random.default_rng(0), 3, 0.9).model_dump(exclude_unset=True)
    pairs, shedding = list(itertools.combinations("012", 2)), [0.1, 0.15, 0.1]
    scenario["model"] |= {"incubation": [0, 0.5, 0.5], "background_rate": 1e-3}
    scenario["model"] |= {"asymptomatic_share": 0.01, "false_onset_rate": 1e-6}
    scenario["model"]["shedding"] |= {"first_day": -1, "symptomatic": shedding}
    scenario |= {
        "people": [{"id": str(id_), "onsets": [day]} for id_, day in enumerate([1, 3, 4])],
        "known_pairs": pairs,
        "contacts": [
            {"day": day, "a": a, "b": b, "weight": 1}
            for (a, b), day in itertools.product(pairs, range(DAYS))
        ],
    }
    scenario = Scenario.model_validate(scenario)
    found = [person["exposure_day"] for person in infer(scenario)["people"].values()]
    np.testing.assert_allclose(found, list(enumerate_exposure_days(scenario)), atol=1e-6)
