"""What the commands that run or operate a server share."""

import argparse
import os
from collections.abc import Collection
from dataclasses import fields
from typing import cast

from epipool_server.settings import SECRETS, Settings, flag

_METAVARS = {
    "data_dir": "DIR",
    "redis": "URL",
    "helper_url": "URL",
    "enrolment_hook": "MODULE:FUNCTION",
}


def add_settings(parser: argparse.ArgumentParser, only: Collection[str] | None = None) -> None:
    for setting in fields(Settings):
        if setting.name in SECRETS or (only is not None and setting.name not in only):
            continue
        meaning, kind = setting.metadata["help"], cast(type, setting.type)
        if kind is bool:
            action = argparse.BooleanOptionalAction
            parser.add_argument(flag(setting), action=action, help=meaning)
        else:
            parser.add_argument(
                flag(setting),
                dest=setting.name,
                type=kind,
                metavar=_METAVARS.get(setting.name, setting.name.upper() if kind is str else "N"),
                help=meaning + (f" Default: {setting.default}." if setting.default != "" else ""),
            )


def settings_of(arguments: argparse.Namespace) -> Settings:
    """The settings from the flags and the environment."""
    return Settings.read(os.environ, vars(arguments))
