"""Run the service: the web server, the worker and a durable Redis.

Each option is also an environment variable: --round-minutes is EPIPOOL_ROUND_MINUTES.
"""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from epipool.commands._service import add_settings, settings_of
from epipool.errors import InputError
from epipool.stopping import Stopped


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="A model file, to replace the pool's model."
    )
    add_settings(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = settings_of(arguments)
    settings.check_exposure()
    from epipool_models.families.registry import ModelError
    from epipool_server.runtime.launch import log_to_stderr
    from epipool_server.runtime.serve import serve

    log_to_stderr()
    try:
        model = None
        if arguments.model:
            from epipool_models.families.model_file import read_model

            model = read_model(arguments.model)
        with suppress(Stopped):  # which is how a service is meant to end
            serve(settings, model, _announce)
    except ModelError as error:
        raise InputError(str(error)) from None


def _announce(url: str) -> None:
    print(url, flush=True)
    print(
        f"epipool: serving at {url}; `epipool admin round` runs a round now, and Ctrl-C stops",
        file=sys.stderr,
    )
