"""The `epipool` command."""

import argparse
import atexit
import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence
from importlib.metadata import version

from epipool import commands
from epipool.errors import InputError
from epipool.stopping import Stopped, signals_raise_stopped
from epipool_server.errors import SetupError

EXIT_BAD_INPUT = 2
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epipool", description="Learn a disease from phones that keep their contacts private."
    )
    parser.add_argument("--version", action="version", version=f"epipool {version('epipool')}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        if found.name.startswith("_"):
            continue
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        description = module.__doc__ or ""
        subparser = subparsers.add_parser(
            found.name.replace("_", "-"), help=description.split("\n")[0], description=description
        )
        module.configure(subparser)
        subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # The matrices are small, and BLAS threads only fight our own. It is read when NumPy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # PyMC's imports leave millions of objects, and scanning them again and again takes seconds.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    arguments = _parser().parse_args(argv)
    try:
        with signals_raise_stopped():
            return int(arguments.run(arguments) or 0)
    except (InputError, SetupError) as error:
        print(f"epipool: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except Stopped as stopped:
        return stopped.exit_status
