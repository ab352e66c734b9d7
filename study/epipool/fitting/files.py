"""The files of `fit --out`."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epipool.errors import InputError
from epipool.fitting.fit import Fit
from epipool_server.reports.dashboard.page import Candidate, Page, render
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.result import Result

_BESIDE = "posterior.nc"
_INSIDE = ("summary.csv", "curves.csv", "epidemic.csv", "daily.csv", "epiparameter.json")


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
    """Write posterior.nc and report.html. `document` is `output.as_json` of the fit."""
    result = Result(
        fit.result.publication, fit.result.posterior, document["diagnostics"], calendar=fit.calendar
    )
    for name, data in (
        (_BESIDE, FORMATS[_BESIDE].write(result)),
        ("report.html", _report(result, fit, document).encode()),
    ):
        try:
            (directory / name).write_bytes(data)
        except OSError as error:
            raise InputError(f"{directory / name}: cannot write it: {error.strerror}") from None
