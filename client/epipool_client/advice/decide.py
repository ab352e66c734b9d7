"""Today's advice for one person: the plan of least cost, inside the operator's rules."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache

from epipool_client.advice import words, workings
from epipool_client.advice.planner import Planner
from epipool_client.advice.signs import Circumstances
from epipool_client.advice.situation import Situation
from epipool_client.advice.words import Sentence
from epipool_client.inference.groups import TransmissionMarginals
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_models.costs import Costs
from epipool_models.curves import Curves
from epipool_models.rules import Rules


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
    test_gain: what today's test saves, net of its cost; 0 if none is due today, or it saves none.
    expected_cost: of the infections passed on, isolation and tests, less what tracing saves, under
        the plan of least cost.
    reasons: the texts of the `sentences`.
    rule, test_rule: what decided today's isolation, and the test: "positive_test", "symptoms",
        "no_evidence" or "least_cost", and for a test also "contact" or "confirmation".
    sentences: for the owner, each with a code and values from which an app can translate it.
    workings: the arithmetic of costs, for operators.
    updated: when the phone last heard all the news of its contacts, if it ever has.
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
    rule: str = "least_cost"
    test_rule: str = "least_cost"
    sentences: tuple[Sentence, ...] = ()
    workings: tuple[str, ...] = ()
    updated: datetime | None = field(default=None, compare=False)


DEFAULT_RULES = Rules()

planner_for = lru_cache(maxsize=16)(Planner)


def with_sentences(
    advice: Advice, more: Iterable[Sentence], first: Iterable[Sentence] = ()
) -> Advice:
    sentences = (*first, *advice.sentences, *more)
    return replace(advice, sentences=sentences, reasons=tuple(each.text for each in sentences))


def advise(
    curves: Curves,
    costs: Costs,
    log: Log,
    inbox: Inbox,
    *,
    contact_rate: float | None = None,
    seed: int = 0,
    rules: Rules = DEFAULT_RULES,
    quiet_multiple: float = 1.0,
    company: TransmissionMarginals | None = None,
    known: Circumstances | None = None,
) -> Advice:
    """The log's steps are days, and its last is today.

    `contact_rate` is the summed weight of the contacts that a day of isolation would prevent; by
    default it is `costs.contact_rate`. `seed` fixes the Monte Carlo savings from tracing. People
    with no news are exposed at `quiet_multiple` times the background rate. `company` has the
    marginals that go with the groups' message in `inbox`. `known` is what a phone knows besides.
    """
    rate = costs.contact_rate if contact_rate is None else contact_rate
    if not (math.isfinite(rate) and rate >= 0):
        raise ValueError(f"contact_rate is {rate}; it must be a finite number, 0 or more")
    planner = planner_for(curves, costs, rate, seed)
    return advice_in(
        Situation(planner, rules, Logs.of([log]), inbox, quiet_multiple, company, known)
    )


def advice_in(situation: Situation) -> Advice:
    days, test, plan = situation.isolation_days, situation.test, situation.plan
    outlook, infectiousness = situation.outlook, situation.infectiousness
    advice = Advice(
        isolate=0 in days,
        test=test.kind,
        test_in=test.day,
        isolate_in=days[0] if days else None,
        release_in=days[-1] + 1 if days else None,
        infected=outlook.infected,
        infectiousness=infectiousness,
        test_gain=max(plan.test_gain.get(test.kind or "", 0.0), 0.0) if test.day == 0 else 0.0,
        expected_cost=plan.expected_cost,
        reasons=(),
        rule=situation.rule,
        test_rule=test.rule,
        workings=tuple(workings.of(situation, infectiousness)),
    )
    return with_sentences(advice, words.about(situation))
