"""Show a pool's model as a model file, and check, preview or apply one."""

import argparse
from pathlib import Path

from epipool.commands._authoring import add_action, add_output_options, run_action
from epipool_server.settings import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    add_action(actions, "show", _show)
    check = add_action(actions, "check", _check, live=False)
    check.add_argument("file", type=Path, nargs="?", metavar="FILE")
    preview = add_action(actions, "preview", _preview)
    for action in (preview, add_action(actions, "apply", _apply)):
        action.add_argument("file", type=Path, metavar="FILE")
    add_output_options(preview)


def run(arguments: argparse.Namespace) -> int | None:
    return run_action(arguments)


def _show(arguments: argparse.Namespace, settings: Settings) -> None:
    """Print a running pool's model as a model file."""
    from epipool.authoring.pool import LivePool
    from epipool_models.families.model_file import format_model

    print(format_model(LivePool(settings, arguments.url).models[-1]), end="")


def _check(arguments: argparse.Namespace, settings: Settings) -> None:
    """Check a model file, and print it with every default. With no file, print the defaults."""
    from epipool.authoring.terminal import require_sound
    from epipool_models.families.model import Model
    from epipool_models.families.model_file import format_model, read_model

    model = read_model(arguments.file) if arguments.file else Model()
    require_sound(model, {})
    print(format_model(model.to_json()), end="")


def _preview(arguments: argparse.Namespace, settings: Settings) -> int:
    """Fit a model file to a running pool's evidence beside its own model. Nothing is changed."""
    from epipool.authoring import terminal
    from epipool.authoring.pool import LivePool
    from epipool_models.families.model_file import read_model

    model, pool = read_model(arguments.file), LivePool(settings, arguments.url)
    return terminal.preview(pool, pool.adapted(model), arguments.json, arguments.seed)


def _apply(arguments: argparse.Namespace, settings: Settings) -> int:
    """Replace a running pool's model with a file's, and run a round.

    What the file leaves out returns to its default. `epipool family revert` undoes the change.
    """
    from epipool.authoring import terminal
    from epipool.authoring.pool import LivePool
    from epipool_models.families.model_file import read_model

    model, pool = read_model(arguments.file), LivePool(settings, arguments.url)
    return terminal.change(pool, pool.adapted(model))
