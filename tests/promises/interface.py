"""Prints the public names, arguments, flags and routes of whichever release Python imports."""

import argparse
import dataclasses
import importlib
import inspect
import json

from epipool.cli import _parser
from epipool_server.web.app import BLUEPRINTS

PACKAGES = (
    "epipool",
    "epipool.simulation",
    "epipool.tables",
    "epipool_client",
    "epipool_client.advice",
    "epipool_models",
    "epipool_models.families",
    "epipool_server.refit",
    "epipool_server.store",
)
# Shown in the docs, though in no `__all__`.
DOCUMENTED = (
    "epipool_models.admissible.Bound",
    "epipool_models.costs.Costs",
    "epipool_models.families.model.Model",
    "epipool_server.local.LocalService",
)


def arguments(function):
    """`[name, kind, whether it is required]` for each."""
    return [
        [each.name, each.kind.name, each.default is each.empty and "VAR" not in each.kind.name]
        for each in inspect.signature(function).parameters.values()
    ]


def describe(name, thing):
    yield name, arguments(thing) if inspect.isfunction(thing) else None
    if inspect.isclass(thing):
        if inspect.isfunction(thing.__init__):
            yield f"{name}()", arguments(thing.__init__)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from ((f"{name}.{field.name}", None) for field in fields)
        own = (each for each in thing.__mro__ if each.__module__.startswith("epipool"))
        for member in dict.fromkeys(member for each in own for member in vars(each)):
            if not member.startswith("_"):
                value = getattr(thing, member)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{name}.{member}", arguments(value) if is_method else None


def names():
    public = [f"{p}.{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    for path in (*public, *DOCUMENTED):
        module, _, name = path.rpartition(".")
        yield from describe(path, getattr(importlib.import_module(module), name))


def flags(parser, command="epipool"):
    for action in parser._actions:
        yield from (f"{command} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from flags(subparser, f"{command} {name}")


def routes():
    from flask import Flask

    app = Flask(__name__, static_folder=None)
    for blueprint in BLUEPRINTS:
        app.register_blueprint(blueprint)
    for rule in app.url_map.iter_rules():
        parts = ("*" if part.startswith("<") else part for part in rule.rule.split("/"))
        path = "/".join(parts)
        yield from (f"{method} {path}" for method in rule.methods - {"HEAD", "OPTIONS"})


def interface():
    return dict(names()) | dict.fromkeys(sorted({*flags(_parser()), *routes()}))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
