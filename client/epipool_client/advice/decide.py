"""Today's advice for one person."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epipool_client.advice import reasons
from epipool_client.advice.outlook import look_out
from epipool_client.advice.planner import Planner
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_models.costs import Costs
from epipool_models.curves import Curves


@dataclass(frozen=True)
class Advice:
    """What to do, and why. Days count from today, which is 0; costs are in days of life.

    isolate: whether to isolate today. If a test is due today, record its result and ask again.
    test, test_in: the next test's kind and day, unless symptoms come first. None if the coming
        week needs none.
    isolate_in, release_in: the first day of isolation, and the first day after its end, if no
        symptoms or results come. None if there is no such day.
    infected: the chance of having been infected, at any time.
    infectiousness: the chance that a contact of weight 1 would be infected today.
    test_gain: what today's test saves, net of its cost; 0 if none is due today.
    expected_cost: of the infections passed on, isolation and tests, less what tracing saves.
    reasons: sentences for the person to read.
    """

    isolate: bool
    test: str | None
    test_in: int | None
    isolate_in: int | None
    release_in: int | None
    infected: float
    infectiousness: float
    test_gain: float
    expected_cost: float
    reasons: tuple[str, ...]


planner_for = lru_cache(maxsize=16)(Planner)


def advise(
    curves: Curves,
    costs: Costs,
    log: Log,
    inbox: Inbox,
    *,
    contact_rate: float | None = None,
    seed: int = 0,
) -> Advice:
    """The log's steps are days, and its last is today.

    `contact_rate` is the summed weight of the contacts that a day of isolation would prevent; by
    default it is `costs.contact_rate`. `seed` fixes the Monte Carlo savings from tracing.
    """
    return advise_first(curves, costs, Logs.of([log]), inbox, contact_rate, seed)


def advise_first(
    curves: Curves,
    costs: Costs,
    logs: Logs,
    inbox: Inbox,
    contact_rate: float | None = None,
    seed: int = 0,
) -> Advice:
    """`advise`, for a batch of one."""
    rate = costs.contact_rate if contact_rate is None else contact_rate
    if not (math.isfinite(rate) and rate >= 0):
        raise ValueError(f"contact_rate is {rate}; it must be a finite number, 0 or more")
    planner = planner_for(curves, costs, rate, seed)
    outlook = look_out(planner.courses, logs, inbox)
    tested_today = logs.steps - 1 in logs.events.test_step
    plan = planner.plan(outlook, tested_today=tested_today)
    test_in, test = plan.tests[0] if plan.tests else (None, None)
    isolation = planner.isolation_days(outlook.belief)
    infectiousness = float(np.sum(outlook.belief * planner.infectiousness[0]))
    return Advice(
        isolate=0 in isolation,
        test=test,
        test_in=test_in,
        isolate_in=isolation[0] if isolation else None,
        release_in=isolation[-1] + 1 if isolation else None,
        infected=outlook.infected,
        infectiousness=infectiousness,
        test_gain=plan.test_gain[test] if test is not None and test_in == 0 else 0.0,
        expected_cost=plan.expected_cost,
        reasons=(
            *reasons.risk(outlook),
            *reasons.isolation(costs, rate, infectiousness, isolation),
            *reasons.testing(planner, outlook.belief, plan, tested_today),
        ),
    )
