"""The files of `fit --out`."""

import base64
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epipool.errors import InputError
from epipool.fitting.fit import Fit
from epipool_server.reports.dashboard.page import Candidate, Page, render
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.netcdf import Pointwise, to_netcdf
from epipool_server.reports.exports.result import Result

_BESIDE = "posterior.nc"
_INSIDE = (
    "summary.csv",
    "periods.csv",
    "curves.csv",
    "epidemic.csv",
    "daily.csv",
    "epiparameter.json",
)
_MOST_TERMS = 40_000_000  # of the log-likelihood, at four bytes each
_FEWEST_DRAWS = 100  # of a chain; with fewer, cross-validation would mean little


def result_of(fit: Fit) -> Result:
    settled = fit.result
    return Result(
        settled.publication,
        settled.posterior,
        settled.diagnostics,
        calendar=fit.calendar,
        own_periods=fit.over_time,
    )


def netcdf(fit: Fit) -> bytes:
    """A large study keeps fewer draws, so that its log-likelihood fits; a huge one has none."""
    result, terms = result_of(fit), fit.log_likelihood
    multiples = fit.effects.multiples.items() if fit.effects else ()
    effects = {f"{name}.{value}": each for name, own in multiples for value, each in own.items()}
    chains, draws = result.posterior.diverging.shape
    if terms is None or (room := _MOST_TERMS // (chains * terms.records)) < _FEWEST_DRAWS:
        return to_netcdf(result, effects=effects)
    kept = np.arange(chains * draws).reshape(chains, draws)[:, :: -(-draws // room)]
    pointwise = Pointwise(terms.at(kept.ravel()), terms.names(), terms.method)
    return to_netcdf(replace(result, posterior=result.posterior.only(kept)), pointwise, effects)


def _data_link(name: str, result: Result) -> str:
    write, media_type, _ = FORMATS[name]
    return f"data:{media_type.replace(' ', '')};base64,{base64.b64encode(write(result)).decode()}"


def _report(result: Result, fit: Fit, document: Mapping[str, Any]) -> str:
    chosen = document["model"]["families"]["incubation"]
    comparison = [
        Candidate(name, row["log_evidence"], row["settled"], row["summary"], name == chosen)
        for name, row in document.get("comparison", {}).items()
    ]
    links = {_BESIDE: _BESIDE} | {name: _data_link(name, result) for name in _INSIDE}
    return render(Page(result, fit.history, links, comparison=comparison, study=document))


def write_files(directory: Path, fit: Fit, document: Mapping[str, Any]) -> None:
    """Write posterior.nc and report.html. `document` is `as_json` of the fit."""
    for name, data in (
        (_BESIDE, netcdf(fit)),
        ("report.html", _report(result_of(fit), fit, document).encode()),
    ):
        try:
            (directory / name).write_bytes(data)
        except OSError as error:
            raise InputError(f"{directory / name}: cannot write it: {error.strerror}") from None
