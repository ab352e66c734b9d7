"""The plan against enumeration, written from docs/advice.md with none of the planner's code."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from epipool_client.advice import advise
from epipool_client.advice.outlook import look_out
from epipool_client.advice.planner import Planner
from epipool_client.advice.savings import tracing_savings
from epipool_client.inference.logs import Log, Logs, TestResult
from epipool_client.inference.messages import Inbox
from epipool_models.costs import Costs
from epipool_models.curves import Curves, TestCurve

FAR = 25  # days after which these small diseases are long over


class World(NamedTuple):
    """Days count from today. `leads` holds the chance of each transmission in this world."""

    chance: float
    exposure: float
    onset: float
    symptomatic: bool
    level: float
    leads: dict


def random_case(seed, kinds, false_onset_rate=0.03):
    rng = np.random.default_rng(seed)
    steps = int(rng.integers(3, 7))
    shedding = rng.uniform(0.02, 0.3, 4)
    curves = Curves(
        incubation=rng.dirichlet(np.ones(5)),
        asymptomatic_share=rng.uniform(0.2, 0.6),
        shedding_first_step=int(rng.integers(-2, 1)),
        shedding=shedding,
        asymptomatic_shedding=shedding * rng.uniform(0.3, 1, 4),
        background_rate=rng.uniform(0.005, 0.04),
        false_onset_rate=false_onset_rate,
        tests={
            kind: TestCurve(int(rng.integers(-3, 0)), rng.uniform(0.4, 0.95, 6), 0.98)
            for kind in "abc"[:kinds]
        },
        top_fifth_share=rng.choice([0.2, 0.6]),
    )
    costs = Costs(
        isolation_day=rng.uniform(2, 12),
        tests={kind: rng.uniform(0.05, 1) for kind in curves.tests},
        tracing_threshold=rng.uniform(0.02, 0.15),
        contact_rate=rng.uniform(2, 6),
    )
    log = Log(
        steps,
        contact_steps=np.sort(rng.integers(steps, size=3)),
        contact_weights=rng.uniform(0.5, 3, 3),
        pair_weights=rng.choice([0, 1, 2.5], (seed % 2, steps)),
        tests=[TestResult(int(rng.integers(steps - 1)), "a", bool(rng.random() < 0.2))],
        past_weight=rng.choice([0, 0.3]),
    )
    pair_forward = rng.uniform(0, 0.08, (seed % 2, steps)) * (log.pair_weights > 0)
    inbox = Inbox(
        rng.uniform(0, 0.12, 3),
        rng.uniform(0.3, 4, 3),
        pair_forward,
        rng.uniform(0.6, 3, (seed % 2, steps)),
    )
    return curves, costs, log, inbox


def at(curve, first, lag, elsewhere):
    return curve[int(lag) - first] if first <= lag < first + len(curve) else elsewhere


def transmits(curves, world, day, weight=1.0):
    if day <= world.exposure:
        return 0.0
    curve = curves.shedding if world.symptomatic else curves.asymptomatic_shedding
    chance = at(curve, curves.shedding_first_step, day - world.onset, 0.0)
    return 1 - (1 - chance) ** (weight * world.level)


def shows(curves, kind, world, day):
    test = curves.tests[kind]
    if day <= world.exposure:
        return 1 - test.specificity
    return at(test.sensitivity, test.first_step, day - world.onset, 1 - test.specificity)


def reports(curves, world, day):
    return 1.0 if world.symptomatic and world.onset == day else curves.false_onset_rate


def partner_outcomes(curves, log, inbox, world):
    """(day of their first transmission, day of ours, weight), with None for never."""
    if not len(inbox.pair_forward):
        return [(None, None, 1.0)]
    days = range(1 - log.steps, 1)
    theirs = dict(zip(days, inbox.pair_forward[0], strict=True))
    theirs[None] = 1 - sum(theirs.values())
    ours, waiting = {}, 1.0
    for day, weight in zip(days, log.pair_weights[0], strict=True):
        ours[day] = waiting * transmits(curves, world, day, weight)
        waiting -= ours[day]
    ours[None] = waiting
    outcomes = []
    for (inward, sent), (outward, sending) in itertools.product(theirs.items(), ours.items()):
        weight = sent * sending
        # Our transmission changes the partner's side only where they had not transmitted first.
        if inward is None and outward is not None:
            weight += sending * (inbox.pair_backward[0, outward - 1] - 1)
        outcomes.append((inward, outward, weight))
    return outcomes


def worlds_of(curves, log, inbox):
    """Every course of infection, summed over every set of transmissions to and from the person."""
    today, top = log.steps - 1, curves.top_fifth_share
    met = [int(step) - today for step in log.contact_steps]
    courses = [(1.0, World(0, math.inf, math.inf, False, 1, {}))]
    for exposure, (delay, chance), symptomatic, (share, level) in itertools.product(
        range(-today, 1),
        enumerate(curves.incubation),
        (True, False),
        ((0.8, (1 - top) / 0.8), (0.2, top / 0.2)),
    ):
        share *= chance * abs(symptomatic - curves.asymptomatic_share)
        courses.append((share, World(0, exposure, exposure + delay, symptomatic, level, {})))
    worlds = []
    for prior, world in courses:
        if world.symptomatic and world.onset <= 0:
            continue  # these logs report no onset
        for step, kind, positive, _ in log.tests:
            prior *= abs(1 - positive - shows(curves, kind, world, step - today))
        sent = [
            transmits(curves, world, day, weight)
            for day, weight in zip(met, log.contact_weights, strict=True)
        ]
        heard = [1 - q + q * ratio for q, ratio in zip(sent, inbox.backward, strict=True)]
        prior *= math.prod(heard)
        total, leads = 0.0, defaultdict(float)
        for hits, (inward, outward, weight) in itertools.product(
            itertools.product((0, 1), repeat=len(met)), partner_outcomes(curves, log, inbox, world)
        ):
            weight *= prior * math.prod(abs(1 - np.array(hits) - inbox.forward))
            sources = {(c, day) for c, day in enumerate(met) if hits[c]}
            sources |= {("partner", inward)} if inward is not None else set()
            first = min((day for _, day in sources), default=math.inf)
            if first < world.exposure:
                continue
            weight *= (1 - curves.background_rate) ** (min(world.exposure, 1) + today)
            if first > world.exposure:
                weight *= curves.background_rate
            total += weight
            for who, day in sources:
                leads["infector", who, day] += weight * (day == world.exposure)
            if outward is not None:
                leads["infectee", "partner", outward] += weight
        for c, day in enumerate(met):
            leads["infectee", c, day] = total * sent[c] * inbox.backward[c] / heard[c]
        if total:
            leads = {lead: weight / total for lead, weight in leads.items()}
            worlds.append(world._replace(chance=total, leads=leads))
    results = [abs(positive - curves.tests[kind].specificity) for _, kind, positive, _ in log.tests]
    worlds.append(World(log.past_weight * math.prod(results), math.inf, math.inf, False, 1, {}))
    everything = sum(world.chance for world in worlds)
    return [world._replace(chance=world.chance / everything) for world in worlds]


class Enumeration:
    """Costs are weighted by `chance`, an array over the worlds."""

    def __init__(self, curves, costs, log, inbox, days):
        self.curves, self.costs, self.days = curves, costs, days
        self.worlds = worlds = worlds_of(curves, log, inbox)
        self.chance = self.over(lambda world: world.chance)
        price = costs.contact_rate * costs.infection
        self.harm = [price * self.over(transmits, day, curves=curves) for day in range(FAR)]
        self.reports = [self.over(reports, day, curves=curves) for day in range(days)]
        self.shows = {
            (kind, day): np.array([shows(curves, kind, world, day) for world in worlds])
            for kind in curves.tests
            for day in range(days)
        }
        names = {name for world in worlds for name in world.leads}
        self.leads = {name: np.array([w.leads.get(name, 0) for w in worlds]) for name in names}
        self.savings = tracing_savings(curves, costs, 0)._asdict()
        self.endings = self.beyond_the_plan()

    def over(self, function, *arguments, **curves):
        return np.array([function(*curves.values(), w, *arguments) for w in self.worlds], float)

    def beyond_the_plan(self):
        cost, later = self.costs.isolation_day, range(self.days, FAR)
        live = self.chance * (sum(self.harm) > 0)
        dangerous = [day for day in later if live @ self.harm[day] > cost * live.sum()]
        ill_from = self.over(lambda world: world.onset if world.symptomatic else math.inf)
        free = {
            day: np.where(ill_from <= day, np.minimum(self.harm[day], cost), self.harm[day])
            for day in later
        }
        last = max(dangerous, default=-1)
        return sum(free.values()), sum(cost if day <= last else free[day] for day in later)

    def tracing(self, alarm, day):
        saved, threshold = 0.0, self.costs.tracing_threshold
        alarmed = self.chance * alarm / (self.chance @ alarm)
        for (direction, _, met), lead in self.leads.items():
            if (
                -met < len(self.curves.incubation)
                and self.chance @ lead <= threshold < alarmed @ lead
            ):
                saved = saved + lead * self.savings[direction][day + 1 - met]
        return saved

    def policies(self, chance, day, combine, reported=False, alarmed=False, every_report=False):
        """The cost of each policy from this morning on; `combine` may thin them out."""
        if day == self.days:
            return combine(np.array([np.sum(chance * ending) for ending in self.endings]))

        def both(first, second):
            return np.add.outer(first, second).ravel()

        def evening(chance, reported, alarmed):
            choices = np.array([chance @ self.harm[day], chance.sum() * self.costs.isolation_day])
            later = self.policies(chance, day + 1, combine, reported, alarmed, every_report)
            return combine(both(choices, later))

        def morning(chance, reported, alarmed):
            found = [evening(chance, reported, alarmed)]
            for kind in self.curves.tests:
                positive = self.shows[kind, day]
                cost = chance.sum() * self.costs.test(kind)
                if not alarmed:
                    cost -= np.sum(chance * positive * self.tracing(positive, day))
                results = (
                    evening(chance * positive, reported, True),
                    evening(chance * (1 - positive), reported, alarmed),
                )
                found.append(cost + both(*results))
            return combine(np.concatenate(found))

        if day == 0 or (reported and not every_report):
            return morning(chance, reported, alarmed)
        report = self.reports[day]
        saved = 0 if alarmed else np.sum(chance * report * self.tracing(report, day))
        ill = morning(chance * report, True, True) - saved
        return combine(both(ill, morning(chance * (1 - report), reported, alarmed)))


def cheapest(costs):
    return costs.min(keepdims=True)


def planned(curves, costs, log, inbox, days):
    planner = Planner(curves, costs, costs.contact_rate, 0, days)
    return planner.plan(look_out(planner.courses, Logs.of([log]), inbox))


def without_shared_blame(case):
    """One possible source a day: sharing the blame between several is tested on its own."""
    curves, costs, log, inbox = case
    first = np.diff(log.contact_steps, prepend=-1) > 0
    alone = ~np.isin(np.arange(log.steps), log.contact_steps)
    inbox = inbox._replace(forward=inbox.forward * first, pair_forward=inbox.pair_forward * alone)
    return curves, costs, log, inbox


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_costs_the_same_as_the_best_of_every_policy(seed):
    case = without_shared_blame(random_case(seed, kinds=1))
    enumeration = Enumeration(*case, days=2)
    every_policy = enumeration.policies(enumeration.chance, 0, lambda costs: costs)
    assert len(every_policy) == 640_800
    assert planned(*case, days=2).expected_cost == pytest.approx(every_policy.min(), rel=1e-9)


@pytest.mark.parametrize(
    ("seed", "kinds", "days"),
    [*((seed, 2, 3) for seed in range(10, 22)), *((seed, 1, 5) for seed in range(4)), (7, 2, 4)],
)
def test_longer_plans_match_a_walk_of_the_whole_tree(seed, kinds, days):
    case = without_shared_blame(random_case(seed, kinds))
    enumeration = Enumeration(*case, days)
    best = enumeration.policies(enumeration.chance, 0, cheapest).item()
    assert planned(*case, days).expected_cost == pytest.approx(best, rel=1e-9)


def test_the_advice_is_the_seven_day_plan():
    case = without_shared_blame(random_case(3, kinds=1))
    enumeration, advice = Enumeration(*case, days=7), advise(*case)
    best = enumeration.policies(enumeration.chance, 0, cheapest).item()
    assert advice.expected_cost == pytest.approx(best, rel=1e-9)
    assert advice.isolate == (enumeration.chance @ enumeration.harm[0] > case[1].isolation_day)


def test_these_cases_turn_on_tests_and_on_tracing():
    tested = traced = 0
    for seed in range(10, 22):
        curves, costs, log, inbox = without_shared_blame(random_case(seed, kinds=2))
        plan = planned(curves, costs, log, inbox, 3)
        untraced = planned(curves, replace(costs, tracing_threshold=1), log, inbox, 3)
        tested += bool(plan.tests)
        traced += plan.expected_cost < untraced.expected_cost - 0.01
        assert plan.expected_cost <= untraced.expected_cost + 1e-9  # savings subtract
    assert min(tested, traced) >= 6


@pytest.mark.parametrize("seed", range(4))
def test_heeding_only_the_first_report_loses_almost_nothing(seed):
    case = without_shared_blame(random_case(seed, kinds=1, false_onset_rate=0.003))
    enumeration = Enumeration(*case, days=4)
    best = enumeration.policies(enumeration.chance, 0, cheapest, every_report=True).item()
    assert -1e-9 < planned(*case, days=4).expected_cost - best < 0.002 * abs(best)


@pytest.mark.parametrize("seed", range(4))
def test_a_shortlist_of_kinds_loses_almost_nothing(seed):
    case = without_shared_blame(random_case(seed, kinds=3))
    enumeration = Enumeration(*case, days=3)
    best = enumeration.policies(enumeration.chance, 0, cheapest).item()
    assert -1e-9 < planned(*case, days=3).expected_cost - best < 0.02 * abs(best)


def test_possible_infectors_of_one_day_share_the_blame():
    curves, costs, *_ = random_case(0, kinds=1)
    log = Log(4, contact_steps=[2, 2], contact_weights=[1, 1])
    inbox = Inbox(np.array([0.9, 0.45]), np.ones(2), np.zeros((0, 4)), np.ones((0, 4)))
    courses = Planner(curves := replace(curves, background_rate=0), costs, 1, 0).courses
    outlook = look_out(courses, Logs.of([log]), inbox)
    blame = outlook.infectors.joint.sum(axis=(1, 2))
    assert blame == pytest.approx(outlook.infected * np.array([2 / 3, 1 / 3]))


@pytest.mark.parametrize("seed", range(3))
def test_the_value_that_ranks_a_queue_is_that_of_one_test_alone(seed):
    curves, costs, log, inbox = random_case(seed, kinds=1, false_onset_rate=0)
    enumeration = Enumeration(curves, costs, log, inbox, days=7)

    def cost(chance):
        total, seen = 0, [chance]
        for day in range(7):
            if day:
                report = enumeration.reports[day]
                seen = [part * outcome for part in seen for outcome in (report, 1 - report)]
            harm = enumeration.harm[day]
            total += sum(min(part @ harm, part.sum() * costs.isolation_day) for part in seen)
        return total

    chance, positive = enumeration.chance, enumeration.shows["a", 0]
    value = cost(chance) - cost(chance * positive) - cost(chance * (1 - positive))
    planner = Planner(curves, costs, costs.contact_rate, 0)
    belief = look_out(planner.courses, Logs.of([log]), inbox).belief
    assert value > 0
    assert planner.lone_test_value(belief, "a") == pytest.approx(value)
