"""`epipool fit` as a function."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from epipool.errors import InputError
from epipool.tables.options import ReadOptions

if TYPE_CHECKING:
    from epipool.notebook.result import FitResult
    from epipool.records import Study
    from epipool_server.refit import Refitter


@cache
def _refitter() -> "Refitter":
    """One for the whole notebook, so that a model is compiled once."""
    from epipool_server.refit import Refitter

    return Refitter()


def _read(tables: Mapping[str, Any], options: ReadOptions) -> "Study":
    from epipool.tables.assemble import assemble_study
    from epipool.tables.frames import frame_source
    from epipool.tables.sources import find_sources, open_source

    readings: list[str] = []
    sources = {}
    for name, table in tables.items():
        if table is None and name != "people":
            continue
        if not isinstance(table, str | PathLike):
            sources[name] = frame_source(name, table)
        elif name == "people":
            sources = find_sources(Path(table), options, readings)
        else:
            sources[name] = open_source(Path(table), options)
    return assemble_study(sources, readings, options)


def _several(texts: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, texts)) if isinstance(texts, list | tuple | set) else (str(texts),)


def _read_options(where: Any, by: str | None, reading: dict[str, Any]) -> ReadOptions:
    if isinstance(where, Mapping):
        where = [f"{column}={value}" for column in where for value in _several(where[column])]
    if isinstance(index_case := reading.get("index_case"), Mapping):
        (reading["index_case"],) = (f"{column}={value}" for column, value in index_case.items())
    several = {"missing", "assays", "covariates"} & reading.keys()
    lists = {name: _several(reading.pop(name)) for name in several}
    return ReadOptions(where=_several(where), by=by, **lists, **reading)  # type: ignore[arg-type]


def fit(
    study: Any,
    *,
    tests: Any = None,
    contacts: Any = None,
    incubation: str | None = None,
    priors: Mapping[str, Any] | None = None,
    model: str | PathLike[str] | None = None,
    compare: bool = False,
    by: str | None = None,
    where: Mapping[str, Any] | str | Sequence[str] = (),
    growth_rate: float = 0.0,
    found_by: Literal["exposure", "onset"] = "exposure",
    match_repeats: bool = False,
    max_rounds: int = 40,
    seed: int = 0,
    reporting: Literal["self", "complete"] | None = None,
    every: int = 0,
    **reading: Any,
) -> "FitResult":
    """Fit a study, as `epipool fit` does. docs/tutorial.md has an example.

    `study` is a path or a pandas DataFrame, and so are `tests` and `contacts`. `priors` maps a
    parameter to its 95% interval, to one number that fixes it, or to a PyMC distribution such as
    `pm.Gamma.dist(mu=5, sigma=1)`. `where` maps a column to a value or a list of them.
    Any other argument is a field of `epipool.tables.ReadOptions`, such as `covariates` or `unit`.

    Raises ValueError for a mistake in the input, and warns of all that the result warns of.
    """
    from epipool.fitting.fit import fit_study
    from epipool.fitting.options import options_for_model
    from epipool.notebook.result import FitResult
    from epipool_models.families.registry import ModelError

    if found_by not in ("exposure", "onset"):
        raise InputError(f"found_by is {found_by!r}; it must be 'exposure' or 'onset'")
    limits = {"growth_rate": (growth_rate, -2, 2), "max_rounds": (max_rounds, 1, math.inf)}
    limits |= {"seed": (seed, 0, 2**63 - 1), "every": (every, 0, math.inf)}
    for name, (value, lowest, highest) in limits.items():
        if not lowest <= value <= highest:
            raise InputError(f"{name} is {value}; it must be from {lowest} to {highest}")
    intervals = {
        name: (prior, prior) if isinstance(prior, Real) else prior
        for name, prior in (priors or {}).items()
    }
    tables = {"people": study, "tests": tests, "contacts": contacts}
    read = _read(tables, _read_options(where, by, reading))
    try:
        options = replace(
            options_for_model(
                Path(model) if model else None, incubation, intervals, None, reporting=reporting
            ),
            compare=compare,
            growth_rate=growth_rate,
            found_by=found_by,
            match_repeats=match_repeats,
            max_rounds=max_rounds,
            seed=seed,
            every=every,
        )
        result = FitResult(read, fit_study(read, options, _refitter()))
    except ModelError as error:
        raise InputError(str(error)) from None
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result
