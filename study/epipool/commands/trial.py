"""Simulate outbreaks under the advice, under blanket quarantine and with no tracing.

Every arm has the same towns, chance events and supply of tests. docs/advice.md says exactly what
each one does. The defaults take several minutes.
"""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epipool.errors import InputError

if TYPE_CHECKING:
    from epipool.trial.compare import Trial

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_ISOLATION_COSTS = (0.35, 0.5, 2.0)
_MAX_SEEDS = 1_000
_PEOPLE_PER_TEST = 100


def configure(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, kind: type, meaning: str, default: object = None) -> None:
        metavar = {int: "N", float: "X", Path: "FILE"}[kind]
        parser.add_argument(flag, type=kind, metavar=metavar, default=default, help=meaning)

    add("--people", int, "in the town (300)")
    add("--days", int, "how long each outbreak runs (35)")
    add("--strangers", float, "a person's mean number a day (8)")
    add("--stranger-spread", float, "the SD of the log of their weights (1.3; 0: all alike)")
    add("--top-fifth-share", float, "of transmission, by a fifth of people (0.2: all alike)")
    add("--uptake", float, "the share of people who have the app (1)")
    add("--logged-onsets", float, "the chance that an onset is reported, and acted on (1)")
    add("--logged-negatives", float, "the chance that a negative result is entered (1)")
    add("--false-onset-rate", float, "the daily chance of another illness (0.0002)")
    add("--false-onset-spread", float, "the chance that it passes to each housemate (0)")
    add("--tests-a-day", int, "the supply in every arm (one for each 100 people)")
    add("--quarantine-days", int, "of blanket quarantine, after the last contact (10)")
    parser.add_argument("--at-home", action="store_true", help="the isolated still meet housemates")
    parser.add_argument(
        "--posterior",
        metavar="FILE_OR_URL",
        help="draw each seed's disease from a fit's posterior.nc, or from a server's latest round",
    )
    add("--seeds", int, "how many outbreaks in each arm (20)", 20)
    add("--seed", int, "the first of them (0)", 0)
    add("--costs", Path, "a JSON object of costs, in place of the defaults")
    add("--rules", Path, "the same for the rules of the advice")
    parser.add_argument(
        "--isolation-costs",
        type=float,
        nargs="*",
        metavar="X",
        default=_ISOLATION_COSTS,
        help="other costs of a day's isolation to try, for the trade-off (0.35 0.5 2)",
    )
    add("--plot", Path, "draw the trade-off: .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def _read(kind: Any, path: Path | None) -> Any:
    """`kind` is `Costs` or `Rules`."""
    try:
        return kind.from_json(json.loads(path.read_bytes()) if path else {})
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def _trial(arguments: argparse.Namespace) -> "Trial":
    from epipool.simulation import Disease
    from epipool.simulation.checks import within
    from epipool.trial.compare import Trial
    from epipool.trial.design import Design
    from epipool_models.costs import Costs
    from epipool_models.rules import Rules

    def given(*names: str) -> dict[str, int]:
        return {name: value for name in names if (value := getattr(arguments, name)) is not None}

    within("--seeds", arguments.seeds, 2, _MAX_SEEDS)
    within("--seed", arguments.seed, 0, 2**32)
    for cost in arguments.isolation_costs:
        within("each of --isolation-costs", cost, 0, 1e6)
    usual = Design()
    town = replace(usual.town, **given("people", "days", "strangers", "stranger_spread", "uptake"))  # type: ignore[arg-type]
    town = replace(town, habits=replace(town.habits, **given("logged_onsets", "logged_negatives")))
    illness = given("top_fifth_share", "false_onset_rate", "false_onset_spread")
    disease = replace(usual.disease, **illness)  # type: ignore[arg-type]
    settings = {"tests_a_day": max(round(town.people / _PEOPLE_PER_TEST), 1)}
    settings |= given("tests_a_day", "quarantine_days")
    design = Design(town, disease, at_home=arguments.at_home, **settings)
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    costs, rules = _read(Costs, arguments.costs), _read(Rules, arguments.rules)
    diseases: list[Disease] = []
    if arguments.posterior:
        from epipool.trial.posterior import draw_diseases

        if arguments.top_fifth_share is not None:
            raise InputError("--top-fifth-share conflicts with --posterior, which gives it")
        diseases, warnings = draw_diseases(arguments.posterior, disease, seeds)
        for warning in warnings:
            print(f"warning: {arguments.posterior}: {warning}", file=sys.stderr)
    return Trial(design, costs, seeds, arguments.isolation_costs, rules, diseases)


def run(arguments: argparse.Namespace) -> None:
    if path := arguments.plot:
        if path.suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"{path}: a plot's name must end in {', '.join(_PLOT_SUFFIXES)}")
        if not path.parent.is_dir():
            raise InputError(f"{path}: there is no folder {path.parent}")
    trial = _trial(arguments)

    from rich.console import Console
    from rich.progress import track

    from epipool.trial.display import plot, print_table
    from epipool_client.inference.jit import accelerate

    accelerate()
    console = Console(stderr=True)
    outcomes = track(trial.outcomes(), "Outbreaks", len(trial.seeds), console=console)
    report = trial.report(list(outcomes))
    if arguments.json:
        print(json.dumps(report, indent=1))
    else:
        print_table(report)
    if path:
        try:
            plot(report, path)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
