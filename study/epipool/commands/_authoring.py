"""The arguments of the commands that work on a pool's model. Quick to import."""

import argparse
from collections.abc import Callable
from typing import Any

from epipool.commands._service import add_settings, settings_of
from epipool.errors import InputError
from epipool_server.settings import Settings

Action = Callable[[argparse.Namespace, Settings], int | None]


def add_action(
    actions: Any, name: str, action: Action, *, live: bool = True
) -> argparse.ArgumentParser:
    """`actions` is from `add_subparsers`. A `live` action needs a running server."""
    summary = (action.__doc__ or "").partition("\n")[0]
    parser: argparse.ArgumentParser = actions.add_parser(
        name, help=summary, description=action.__doc__
    )
    parser.set_defaults(action=action)
    if live:
        add_settings(parser, {"data_dir", "redis"})
        parser.add_argument("--url", help="The server, if it is not that of the data folder.")
    return parser


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON.")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the sampler (0)")


def run_action(arguments: argparse.Namespace) -> int | None:
    from epipool_models.families.registry import ModelError

    if not 0 <= getattr(arguments, "seed", 0) < 2**63:
        raise InputError(f"--seed is {arguments.seed}; it must be from 0 to {2**63 - 1}")
    action: Action = arguments.action
    try:
        return action(arguments, settings_of(arguments))
    except ModelError as error:
        raise InputError(str(error)) from None
