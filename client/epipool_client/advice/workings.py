"""The arithmetic behind the advice, for whoever sets the costs."""

from collections.abc import Iterator

import numpy as np

from epipool_client.advice.situation import Situation
from epipool_client.advice.words import when

_WORTH_MENTIONING = 0.01


def _number(value: float) -> str:
    if value >= 10:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 6), 2, fractional=False, trim="-")


def _chance(probability: float) -> str:
    if probability > 0.99:
        return "over 99%"
    return "under 0.001%" if probability < 1e-5 else f"{_number(100 * probability)}%"


def _days(cost: float) -> str:
    number = _number(cost)
    return f"{number} {'day' if number == '1' else 'days'} of life"


def of(situation: Situation, infectiousness: float) -> Iterator[str]:
    planner, outlook = situation.planner, situation.outlook
    costs, rate, by_age = planner.costs, planner.contact_rate, outlook.from_contact
    yield f"The chance of having been infected is {_chance(outlook.infected)}."
    if by_age.max() > _WORTH_MENTIONING:
        yield (
            f"The likeliest source among the contacts was met {when(-int(by_age.argmax()))} "
            f"({_chance(by_age.max())})."
        )
    harm = infectiousness * rate * costs.infection
    yield (
        f"A contact's chance of catching it today is {_chance(infectiousness)}. At "
        f"{_number(rate)} contacts a day and {_days(costs.infection)} for each infection, going "
        f"out would cost {_days(harm)}, {'more' if harm > costs.isolation_day else 'no more'} "
        f"than the {_number(costs.isolation_day)} of a day's isolation."
    )
    if situation.rule != "least_cost":
        yield f"The rule {situation.rule} decides today's isolation."
    if situation.test.rule == "least_cost":
        yield from _testing(situation)
    else:
        yield f"The rule {situation.test.rule} decides on tests."


def _testing(situation: Situation) -> Iterator[str]:
    planner, plan, (day, kind, _) = situation.planner, situation.plan, situation.test
    for each, gain in plan.test_gain.items():
        cost = planner.costs.test(each)
        yield (
            f"A test ({each}) today would save {_days(max(gain + cost, 0))} over waiting, and "
            f"costs {_number(cost)}."
        )
    if day is None or kind is None:
        return
    still = (planner.silent[day] * situation.outlook.belief).sum(axis=1)
    positive = planner.positive[kind][day] @ still / max(still.sum(), 1e-300)
    yield f"The chance that a test ({kind}) {when(day)} is positive is {_chance(positive)}."
    if not day and plan.tracing[kind] > _WORTH_MENTIONING * positive:
        yield (
            "A positive would warn contacts, which saves about "
            f"{_days(plan.tracing[kind] / positive)}."
        )
