"""Run belief propagation on a scenario with fixed curves, and print the posteriors as JSON."""

import argparse
import json
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO.json")
    parser.add_argument(
        "--wire", action="store_true", help="send it through real keys and encoded payloads"
    )


def run(arguments: argparse.Namespace) -> None:
    from epipool.scenarios.scenario import read_scenario

    scenario = read_scenario(arguments.scenario)
    if arguments.wire:
        from epipool.scenarios.wire import infer_by_wire

        result = infer_by_wire(scenario)
    else:
        from epipool.scenarios.infer import infer

        result = infer(scenario)
    print(json.dumps(result, indent=1))
