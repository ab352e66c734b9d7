"""Check a family of curves, preview it on a running pool, promote it or go back.

NAME is a built-in family, one installed as an entry point, or FILE.py:NAME.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from epipool.commands._authoring import add_action, add_output_options, run_action
from epipool.errors import InputError
from epipool_server.settings import Settings

if TYPE_CHECKING:
    from epipool_models.families.model import Model

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    add_action(actions, "list", _list, live=False)
    check = add_action(actions, "check", _check, live=False)
    preview = add_action(actions, "preview", _preview)
    promote = add_action(actions, "promote", _promote)
    add_action(actions, "revert", _revert)
    for action in (check, preview, promote):
        action.add_argument("name", metavar="NAME", help="lognormal, gamma, FILE.py:NAME, ...")
        action.add_argument(
            "--curve",
            help="incubation, shedding or sensitivity.KIND, if the family leaves a doubt.",
        )
    check.add_argument(
        "--model", type=Path, metavar="FILE", help="Use this file's grid and priors."
    )
    check.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="Where the prior predictive plot goes. Default: NAME-prior.png.",
    )
    add_output_options(check)
    add_output_options(preview)


def run(arguments: argparse.Namespace) -> int | None:
    return run_action(arguments)


def _curves_for(model: "Model", name: str, chosen: str | None) -> list[str]:
    """The curves of `model` that the family could describe."""
    from epipool_models.families.registry import ModelError, find_family

    if chosen and chosen not in model.roles:
        raise InputError(f"--curve is {chosen!r}; the model has {', '.join(model.roles)}")
    curves, errors = [], []
    for curve in [chosen] if chosen else model.roles:
        try:
            find_family(model.roles[curve], name)
            curves.append(curve)
        except ModelError as error:
            errors.append(error)
    if not curves:
        raise errors[0]
    return curves


def _located(arguments: argparse.Namespace) -> str:
    from epipool_models.families.model_file import locate_family

    return locate_family(arguments.name, Path.cwd())


def _swapped(model: "Model", arguments: argparse.Namespace) -> "Model":
    curve, *others = _curves_for(model, _located(arguments), arguments.curve)
    if others:
        raise InputError(f"say which curve it is for, with --curve: {', '.join([curve, *others])}")
    return model.with_family(curve, _located(arguments))


def _list(arguments: argparse.Namespace, settings: Settings) -> None:
    """List the built-in and the installed families."""
    from importlib.metadata import entry_points

    from epipool_models.families.builtin import BUILTIN

    for role, families in BUILTIN.items():
        installed = entry_points(group=f"epipool.{role}").names - families.keys()
        print(f"{role}: {', '.join([*families, *sorted(installed)])}")


def _check(arguments: argparse.Namespace, settings: Settings) -> int:
    """Check a family on draws from its prior, and plot them. Exits 1 if a check fails."""
    from epipool_models.families.model import Model
    from epipool_models.families.model_file import read_model

    path = arguments.plot or Path(f"{arguments.name.rpartition(':')[2]}-prior.png")
    if path.suffix.lower() not in _PLOT_FORMATS or not path.parent.is_dir():
        raise InputError(f"{path}: give a {' or '.join(_PLOT_FORMATS)} file in an existing folder")
    model = read_model(arguments.model) if arguments.model else Model()
    curve = _curves_for(model, _located(arguments), arguments.curve)[0]
    model = model.with_family(curve, _located(arguments))
    print(f"Compiling {arguments.name}, for the curve {curve}...", file=sys.stderr)

    from epipool.authoring.checks import check_family
    from epipool.authoring.plot import plot_prior
    from epipool.authoring.terminal import EXIT_FAILED, print_table

    checked = check_family(model, curve, arguments.seed)
    if arguments.json:
        findings = [finding._asdict() for finding in checked.findings]
        print(json.dumps({"curve": curve, "passed": not checked.failures, "findings": findings}))
    else:
        print_table([(verdict, check, detail) for check, verdict, detail in checked.findings])
    if checked.curves is not None:
        try:
            plot_prior(path, arguments.name, model.roles[curve], checked.days, checked.curves)
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
        print(f"The prior predictive plot is {path}", file=sys.stderr)
    return EXIT_FAILED if checked.failures else 0


def _preview(arguments: argparse.Namespace, settings: Settings) -> int:
    """Fit a family to a running pool's evidence beside the current one. Nothing is changed."""
    from epipool.authoring import terminal
    from epipool.authoring.pool import LivePool

    pool = LivePool(settings, arguments.url)
    return terminal.preview(pool, _swapped(pool.model, arguments), arguments.json, arguments.seed)


def _promote(arguments: argparse.Namespace, settings: Settings) -> int:
    """Make a family the pool's own, and run a round. No phone is updated, and no evidence lost."""
    from epipool.authoring import terminal
    from epipool.authoring.pool import LivePool

    pool = LivePool(settings, arguments.url)
    return terminal.change(pool, _swapped(pool.model, arguments))


def _revert(arguments: argparse.Namespace, settings: Settings) -> int:
    """Undo the pool's last change of model, and run a round."""
    from epipool.authoring import terminal
    from epipool.authoring.pool import LivePool

    return terminal.go_back(LivePool(settings, arguments.url))
