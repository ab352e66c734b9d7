"""The reasons for advice, in plain words and numbers."""

from collections.abc import Iterator

import numpy as np

from epipool_client.advice.outlook import Outlook
from epipool_client.advice.planner import Plan, Planner
from epipool_models.costs import Costs
from epipool_models.curves import Floats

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


def when(day: int) -> str:
    named = {-1: "yesterday", 0: "today", 1: "tomorrow"}
    return named.get(day, f"in {day} days" if day > 0 else f"{-day} days ago")


def risk(outlook: Outlook) -> Iterator[str]:
    yield f"The chance that you have been infected is {_chance(outlook.infected)}."
    by_age = outlook.from_contact
    if by_age.max() > _WORTH_MENTIONING:
        yield (
            f"The likeliest source among your contacts is someone you met "
            f"{when(-int(by_age.argmax()))} ({_chance(by_age.max())})."
        )


def isolation(costs: Costs, rate: float, infectiousness: float, days: list[int]) -> Iterator[str]:
    verdict, comparison = ("Isolate", "more") if 0 in days else ("No need to isolate", "no more")
    yield (
        f"{verdict} today. A contact's chance of catching it from you is "
        f"{_chance(infectiousness)}. At {_number(rate)} contacts a day and "
        f"{_days(costs.infection)} for each infection, going out would cost "
        f"{_days(infectiousness * rate * costs.infection)}, {comparison} than the "
        f"{_number(costs.isolation_day)} of a day's isolation."
    )
    if days:
        start = f"start isolating {when(days[0])}, and to " if days[0] else ""
        yield (
            f"With no new symptoms or results, expect to {start}be released {when(days[-1] + 1)}, "
            "when the risk to others no longer outweighs isolation."
        )


def _outcomes(planner: Planner, belief: Floats, kind: str) -> str:
    positive, negative = (
        "isolate" if planner.isolates(planner.after_result(belief, kind, result)) else "not isolate"
        for result in (True, False)
    )
    if positive == negative:
        return f"Either way you would {positive} today; the result guides the days to come."
    return f"If it is positive you would {positive} today, and if negative you would {negative}."


def testing(planner: Planner, belief: Floats, plan: Plan, tested_today: bool) -> Iterator[str]:
    costs, by_course = planner.costs, belief.sum(axis=1)
    if not planner.positive:
        yield "No kind of test is on offer."
        return
    if tested_today:
        yield "You have already been tested today."
    elif not plan.tests or plan.tests[0][0]:
        kind = max(plan.test_gain, key=plan.test_gain.__getitem__)
        worth = max(plan.test_gain[kind] + costs.test(kind), 0)
        yield (
            f"No test today. The best kind ({kind}) would save {_days(worth)} over waiting, and "
            f"costs {_number(costs.test(kind))}."
        )
    if not plan.tests:
        yield f"No test is planned for the next {planner.days} days, unless symptoms start."
        return
    day, kind = plan.tests[0]
    positive = planner.positive[kind] @ by_course
    if day:
        still = (planner.silent[day] * belief).sum(axis=1)
        later = planner.positive[kind][day] @ still / max(still.sum(), 1e-300)
        yield (
            f"Unless symptoms come first, take a test ({kind}) {when(day)}. Its chance of being "
            f"positive is {_chance(later)} then, and {_chance(positive[0])} today."
        )
        if later < positive[0] and day in planner.isolation_days(belief):
            yield "It is timed so that a negative result could end your isolation early."
        return
    yield (
        f"Take a test ({kind}) today. Its chance of being positive is {_chance(positive[0])}. It "
        f"saves {_days(plan.test_gain[kind] + costs.test(kind))} over waiting, and costs "
        f"{_number(costs.test(kind))}. {_outcomes(planner, belief, kind)}"
    )
    if plan.tracing[kind] > _WORTH_MENTIONING * positive[0]:
        yield (
            "A positive result would warn your contacts, which saves about "
            f"{_days(plan.tracing[kind] / positive[0])}."
        )
