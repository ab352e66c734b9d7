"""Say what one person of a scenario should do on its last day, and why."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from epipool.errors import InputError

if TYPE_CHECKING:
    from epipool.scenarios.scenario import Scenario
    from epipool_client.advice import Advice

_IDS_SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.json")
    parser.add_argument("--person", required=True, metavar="ID", help="whom to advise")
    parser.add_argument("--json", action="store_true", help="print the advice as JSON")


def _advise(scenario: "Scenario", person: str) -> "Advice":
    from epipool.scenarios.infer import settled_exchange, standing_of
    from epipool_client.advice.decide import advice_in, planner_for
    from epipool_client.advice.situation import Situation
    from epipool_models.costs import Costs
    from epipool_models.rules import Rules

    try:
        costs, rules = Costs.from_json(scenario.costs), Rules.from_json(scenario.rules)
    except ValueError as error:
        raise InputError(str(error)) from None
    ids = [each.id for each in scenario.people]
    if person not in ids:
        shown = ", ".join(map(repr, ids[:_IDS_SHOWN])) + ", ..." * (len(ids) > _IDS_SHOWN)
        raise InputError(f"nobody has the id {person!r}; the people are {shown}")
    exchange, row = settled_exchange(scenario), ids.index(person)
    logs, inbox, marginals = standing_of(exchange, row)
    planner = planner_for(exchange.curves, costs, costs.contact_rate, 0)
    return advice_in(Situation(planner, rules, logs, inbox, marginals=marginals))


def run(arguments: argparse.Namespace) -> None:
    from epipool.scenarios.scenario import read_scenario
    from epipool_client.advice.words import when

    scenario = read_scenario(arguments.scenario)
    try:
        advice = _advise(scenario, arguments.person)
    except InputError as error:
        raise InputError(f"{arguments.scenario}: {error}") from None
    day = scenario.days - 1
    if arguments.json:
        print(json.dumps({"person": arguments.person, "day": day, **asdict(advice)}, indent=1))
        return
    actions = ["isolate" if advice.isolate else "no need to isolate"]
    if advice.test_in is None:
        actions.append("no test")
    else:
        actions.append(f"test ({advice.test}) {when(advice.test_in)}")
    if advice.isolate and advice.release_in is not None:
        actions.append(f"release expected {when(advice.release_in)}")
    print(f"{arguments.person}, day {day}: {'; '.join(actions)}.\n")
    for reason in advice.reasons:
        print(f"- {reason}")
    print("\nWorkings:", *(f"- {line}" for line in advice.workings), sep="\n")
