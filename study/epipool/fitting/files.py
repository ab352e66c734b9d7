"""The files of `fit --out`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epipool.fitting.fit import Fit
from epipool_server.exports.netcdf import to_netcdf
from epipool_server.exports.result import Result


def write_files(directory: Path, fit: Fit, document: Mapping[str, Any]) -> None:
    """`document` is `output.as_json` of the fit."""
    result = Result(fit.result.publication, fit.result.posterior, document["diagnostics"])
    (directory / "posterior.nc").write_bytes(to_netcdf(result))
