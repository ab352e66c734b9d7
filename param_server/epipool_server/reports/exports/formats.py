"""Every export, by the name of its file."""

from collections.abc import Callable
from typing import NamedTuple

from epipool_server.reports.exports import tables
from epipool_server.reports.exports.epiparameter import to_epiparameter
from epipool_server.reports.exports.netcdf import to_netcdf
from epipool_server.reports.exports.result import Result

_CSV = "text/csv; charset=utf-8"


class Format(NamedTuple):
    write: Callable[[Result], bytes]
    media_type: str
    purpose: str


FORMATS = {
    "posterior.nc": Format(
        to_netcdf, "application/x-netcdf", "Every draw and the prior, for ArviZ"
    ),
    "summary.csv": Format(
        tables.summary_csv, _CSV, "Each quantity with its interval and its prior"
    ),
    "curves.csv": Format(tables.curves_csv, _CSV, "Each curve, day by day"),
    "epidemic.csv": Format(
        tables.epidemic_csv, _CSV, "Incidence and R by date, and where infections came from"
    ),
    "periods.csv": Format(tables.periods_csv, _CSV, "Each quantity in each period"),
    "draws.csv": Format(tables.draws_csv, _CSV, "Every draw of each quantity, one to a row"),
    "daily.csv": Format(
        tables.daily_csv, _CSV, "Daily incubation and generation time probabilities, for EpiNow2"
    ),
    "epiparameter.json": Format(
        to_epiparameter, "application/json", "The incubation period, for epiparameter"
    ),
}
