"""Finding a family by name: built in, installed, one of PyMC's, or in an author's file."""

import importlib.util
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path

from epipool_models.families.builtin import BUILTIN
from epipool_models.families.family import Family
from epipool_models.families.standard import NAMES, standard_family
from epipool_models.quantities import Role


class ModelError(ValueError):
    """A model that cannot be used. The message names the setting and the cause."""


def names_file(name: str) -> bool:
    """Whether `name` has the form FILE.py:NAME, which runs code from that file."""
    return name.rpartition(":")[0].endswith(".py")


@cache
def _run_file(path: Path, modified: int) -> dict[str, object]:
    spec = importlib.util.spec_from_file_location(f"epipool_family_{path.stem}_{modified}", path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ModelError(f"{path} does not load: {type(error).__name__}: {error}") from error
    return vars(module)


def _from_file(name: str) -> object:
    file, _, attribute = name.rpartition(":")
    path = Path(file).resolve()
    if not path.is_file():
        raise ModelError(f"{file}: no such file")
    contents = _run_file(path, path.stat().st_mtime_ns)
    if attribute not in contents:
        offered = [key for key, value in contents.items() if isinstance(value, Family)]
        raise ModelError(f"{file} has no {attribute!r}; its families are {offered}")
    return contents[attribute]


def find_family(role: Role, name: str) -> Family:
    """Raises ModelError, with the names that there are, unless `name` is a family of that role."""
    if name in BUILTIN[role]:
        return BUILTIN[role][name]
    if names_file(name):
        found = _from_file(name)
    else:
        installed = entry_points(group=f"epipool.{role}")
        if name not in installed.names:
            if role == "incubation" and (standard := standard_family(name)):
                return standard
            known = ", ".join(
                [*BUILTIN[role], *NAMES * (role == "incubation"), *sorted(installed.names)]
            )
            raise ModelError(f"no {role} family is called {name!r}; use {known} or FILE.py:NAME")
        found = installed[name].load()
    if not isinstance(found, Family) or found.role != role:
        raise ModelError(f"{name} is not declared with @{role}_family")
    return found
