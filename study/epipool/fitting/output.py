"""A fit as JSON, as a table for the terminal, and as a file of risks."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table
from rich.text import Text

from epipool.fitting.fit import Fit
from epipool.fitting.grid import describe_layout
from epipool.fitting.rounds import Progress
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.posterior import describe
from epipool_server.reports.dashboard.wording import ROUTE_NAMES
from epipool_server.reports.exports.epidemic import curves_by_date
from epipool_server.reports.exports.spreadsheet import as_text


def progress_bars(people: int) -> Progress:
    console = Console(stderr=True)

    def show(name: str, work: Iterable[tuple[int, Likelihood]]) -> Iterator[tuple[int, Likelihood]]:
        if console.is_terminal:
            yield from track(work, name, total=people, console=console)
        else:
            console.print(f"{name}: {people:,} phones", highlight=False)
            yield from work

    return show


def as_json(study: Study, fit: Fit) -> dict[str, Any]:
    result = fit.result
    posterior, report = result.posterior, result.publication.report
    document: dict[str, Any] = {
        "summary": posterior.summary(),
        "prior": {key: describe(draws) for key, draws in posterior.prior.quantities.items()},
        "curves": posterior.curves() | curves_by_date(posterior.epidemic, fit.calendar),
        "routes": posterior.epidemic.get("routes", {}),
        "diagnostics": result.diagnostics,
        "records": {"used": len(study.people.ids), "skipped": len(study.skipped)},
        "readings": [*study.readings, describe_layout(result.publication.layout), *fit.remarks],
        "skipped": [vars(row) for row in study.skipped],
        "model": report["model"],
        "history": [
            {key: entry[key] for key in ("round", "settled", "summary")} for entry in fit.history
        ],
    }
    if study.contacts is None and np.isnan(study.people.exposure).all():
        document["readings"].append(
            "Nothing in this study dates an exposure, so the incubation period and the curves "
            "since exposure lean on the prior. If the incubation period is known, give it with "
            "--prior incubation.mean=LOW:HIGH --prior incubation.cv=LOW:HIGH."
        )
    if fit.comparison:
        baseline = report["evidence"]["log_evidence"]
        document["comparison"] = {
            name: {
                "log_evidence": other.publication.report["evidence"]["log_evidence"] - baseline,
                "settled": not other.causes,
                "summary": {
                    key: row
                    for key, row in other.posterior.summary().items()
                    if key.startswith("incubation.")
                },
            }
            for name, other in fit.comparison.items()
        }
    return document


def _interval(row: Mapping[str, Any]) -> str:
    digits = 4 if 0.99 < row["mean"] < 1 else 3
    return "{mean:.{0}g} ({lower:.{0}g} to {upper:.{0}g})".format(digits, **row)


def print_tables(document: Mapping[str, Any]) -> None:
    console, truth = (
        Console(width=max(Console().width, 110), highlight=False),
        document.get("truth"),
    )
    table = Table("quantity", *["truth"] * bool(truth), "posterior (95%)", "prior (95%)", box=None)
    for key, row in document["summary"].items():
        posterior = "the prior's: no evidence" if row["prior_only"] else _interval(row)
        cells = [key, *([f"{truth[key]:.4g}"] if truth else []), posterior]
        table.add_row(*map(Text, [*cells, _interval(document["prior"][key])]))
    console.print(table)
    if routes := document["routes"]:
        table = Table("infected by", "share (95%)", box=None)
        for route, share in routes.items():
            table.add_row(ROUTE_NAMES[route], _interval(share))
        console.print("", table)
    if comparison := document.get("comparison"):
        table = Table("family", "log evidence", "median", "95th percentile", "", box=None)
        for name, row in sorted(comparison.items(), key=lambda item: -item[1]["log_evidence"]):
            quantiles = [_interval(row["summary"][f"incubation.{q}"]) for q in ("median", "p95")]
            remark = "" if row["settled"] else "not settled"
            table.add_row(*map(Text, [name, f"{row['log_evidence']:+.1f}", *quantiles, remark]))
        console.print("", table)
    diagnostics, records = document["diagnostics"], document["records"]
    print(
        f"\nTimes are days. {records['used']:,} people used, {records['skipped']:,} rows left out. "
        f"{'Settled' if diagnostics['settled'] else 'NOT SETTLED'} after {diagnostics['rounds']} "
        f"rounds: R-hat {diagnostics['max_rhat']:.3f}, {diagnostics['min_ess']:.0f} effective "
        f"draws, {diagnostics['divergences']} divergences."
    )
    for cause in diagnostics["causes"]:
        print(f"Do not rely on these intervals: {cause}.")


def write_risks(path: Path, ids: Iterable[str], risks: Floats) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "infected"])
        writer.writerows(
            (as_text(id_), f"{risk:.6g}") for id_, risk in zip(ids, risks, strict=True)
        )
