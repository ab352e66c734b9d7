"""A fit, in the forms that a notebook wants."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epipool.errors import InputError
from epipool.fitting import files, output
from epipool.fitting.document import as_json
from epipool.fitting.fit import Fit
from epipool.notebook import plots
from epipool.records import Study
from epipool_server.reports.dashboard.wording import estimate, name_of
from epipool_server.reports.exports.netcdf import as_arviz


class FitResult:
    """What `epipool.fit` returns. Read `settled` first."""

    def __init__(self, study: Study, fit: Fit) -> None:
        self._fit, self._document = fit, as_json(study, fit)
        self.strata = {name: FitResult(study.strata[name], own) for name, own in fit.strata.items()}

    @property
    def settled(self) -> bool:
        """If not, the intervals are not to be relied on, and `warnings` says why."""
        return not self._fit.result.causes

    @property
    def warnings(self) -> list[str]:
        skipped = self._document["records"]["skipped"]
        left_out = [f"rows left out: {skipped:,}; `skipped` gives the reasons"] * bool(skipped)
        return [*output.warnings_of(self._document), *left_out]

    @property
    def readings(self) -> list[str]:
        """How the study was read."""
        return list(self._document["readings"])

    @property
    def skipped(self) -> Any:
        """A DataFrame of the rows left out, numbered as in a spreadsheet."""
        return pd.DataFrame(self._document["skipped"], columns=["file", "row", "reason"])

    @property
    def summary(self) -> Any:
        """A DataFrame with a row for each quantity: mean, SD, 95% interval and `prior_only`."""
        return pd.DataFrame.from_dict(self._document["summary"], orient="index")

    @property
    def differences(self) -> Any:
        """A DataFrame of each stratum less each baseline, for each quantity."""
        index = ["quantity", "stratum", "baseline"]
        rows = [
            dict(zip(index, (key, each["stratum"], each["baseline"]), strict=True)) | row
            for each in self._document.get("differences", ())
            for key, row in each["summary"].items()
        ]
        return (pd.DataFrame(rows) if rows else pd.DataFrame(columns=index)).set_index(index)

    @property
    def effects(self) -> Any:
        """A DataFrame of what each covariate's values multiply the incubation period by."""
        index = ["covariate", "value"]
        rows = [
            dict(zip(index, (name, value), strict=True)) | row
            for name, own in self._document.get("effects", {}).items()
            for value, row in own.items()
        ]
        return (pd.DataFrame(rows) if rows else pd.DataFrame(columns=index)).set_index(index)

    @cached_property
    def arviz(self) -> Any:
        """The contents of posterior.nc, with the pointwise log-likelihood."""
        return as_arviz(files.netcdf(self._fit))

    def to_json(self) -> dict[str, Any]:
        """What `epipool fit --json` prints."""
        return dict(self._document)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write posterior.nc and report.html."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        files.write_files(Path(folder), self._fit, self._document)

    def plot(self, *curves: str) -> Any:
        """A matplotlib figure of these curves, or of all that the data informed, by stratum."""
        fits = self._fit.strata or {"": self._fit}
        return plots.curves({name: files.result_of(fit) for name, fit in fits.items()}, curves)

    def plot_fit(self) -> Any:
        """A matplotlib figure of the data beside what the posterior predicts."""
        return plots.checks(self._document["checks"])

    def sentence(self, quantity: str = "incubation.median") -> str:
        """The estimate in words. There is none for what should not be quoted."""
        document = self._document
        if (row := document["summary"].get(quantity)) is None:
            raise InputError(f"there is no {quantity!r}, only {', '.join(document['summary'])}")
        if not self.settled:
            raise InputError(f"the fit has not settled: {self._fit.result.causes[0]}")
        label, unit = name_of(quantity)
        value, word, interval = estimate(row, unit)
        if row["prior_only"] or not interval:
            raise InputError(f"the data did not inform {quantity}, so it is not an estimate")
        subject = _SUBJECTS.get(quantity, f"estimate of {label[0].lower()}{label[1:]}")
        return (
            f"From {document['records']['used']:,} records, and with a "
            f"{document['model']['families']['incubation']} incubation period, the {subject} was "
            f"{f'{value} {word}'.strip()} (95% credible interval {interval})."
        )

    def __repr__(self) -> str:
        return output.as_text(self._document)


_SUBJECTS = {
    "incubation.median": "median incubation period",
    "incubation.mean": "mean incubation period",
    "incubation.sd": "incubation period's standard deviation",
    "incubation.p95": "incubation period's 95th percentile",
    "generation_time.mean": "mean generation time",
    "serial_interval.mean": "mean serial interval",
    "serial_interval.sd": "serial interval's standard deviation",
    "shedding.presymptomatic_share": "share of transmission before onset",
    "asymptomatic_share": "share of infections that never gave symptoms",
}
