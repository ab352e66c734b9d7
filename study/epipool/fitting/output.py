"""A fit as a table for the terminal, and as a file of risks."""

import csv
import io
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from epipool_models.curves import Floats
from epipool_models.findings import findings_in
from epipool_server.refit.convergence import CONVERGED
from epipool_server.refit.posterior import is_fixed
from epipool_server.reports.dashboard.study import effect_name
from epipool_server.reports.dashboard.wording import METHOD_ERROR, ROUTE_NAMES
from epipool_server.reports.exports import spreadsheet


def show_progress(rounds: int, distance: float) -> None:
    aim = "converged" if distance <= CONVERGED else f"it stops within {CONVERGED}"
    print(f"Round {rounds}: {distance:.2f} standard errors from the mode; {aim}", file=sys.stderr)


def _interval(row: Mapping[str, Any], digits: int = 3) -> str:
    digits += 0.99 < row["mean"] < 1
    mean, lower, upper = (float(f"{row[name]:.{digits}g}") for name in ("mean", "lower", "upper"))
    return f"{mean:g} ({lower:g} to {upper:g})"


def _name(stratum: str) -> str:
    return stratum if stratum.isprintable() else repr(stratum)


def warnings_of(document: Mapping[str, Any]) -> Iterator[str]:
    """Those of the whole study, and then what is new in each stratum."""
    whole = findings_in(document["diagnostics"])
    for name, fit in (("", document), *document.get("strata", {}).items()):
        where = f"in {name!r}: " * bool(name)
        for each in findings_in(fit["diagnostics"]):
            if each.blocking or not name or each not in whole:
                yield f"{where}{'not settled: ' * each.blocking}{each}"
        if fit.get("too_small"):
            yield f"{where}too small to say much."


def _strata_table(document: Mapping[str, Any]) -> Table:
    table, strata = (
        Table("quantity", "stratum", "posterior (95%)", "", box=None),
        document["strata"],
    )
    for key in dict.fromkeys(key for each in strata.values() for key in each["summary"]):
        rows = [
            (
                f"{_name(name)} ({each['records']['used']:,})",
                each["summary"][key],
                "not settled" if each["diagnostics"]["causes"] else "too small" * each["too_small"],
            )
            for name, each in strata.items()
            if key in each["summary"] and not each["summary"][key]["prior_only"]
        ]
        rows += [
            (f"{_name(each['stratum'])} less {_name(each['baseline'])}", each["summary"][key], "")
            for each in document["differences"]
            if key in each["summary"]
        ]
        for number, (name, row, remark) in enumerate(rows):
            table.add_row(*map(Text, [key * (not number), name, _interval(row), remark]))
    return table


def _effects_table(document: Mapping[str, Any]) -> Table:
    table = Table("covariate", "value", "multiplies the incubation period by (95%)", box=None)
    for column, effects in document["effects"].items():
        for number, (value, row) in enumerate(effects.items()):
            figure = (
                "the prior's: no evidence"
                if row["prior_only"]
                else _interval(row, 4 if value == "per_unit" else 3)
            )
            cells = [_name(column) * (not number), _name(effect_name(value, row))]
            table.add_row(*map(Text, [*cells, "1" if is_fixed(row) else figure]))
    return table


def _periods_table(document: Mapping[str, Any]) -> Table:
    """Of the first few quantities that changed, or else of the first that the data informed."""
    keys = [each["quantity"] for each in document["changes"]]
    keys += [
        k for k, row in document["summary"].items() if not (row["prior_only"] or is_fixed(row))
    ]
    shown = list(dict.fromkeys(keys))[:3]
    table = Table("period", *shown, box=None)
    for period in document["periods"]:
        cells = (_interval(period["summary"][key]) for key in shown)
        table.add_row(f"{period['start']} to {period['end']}", *cells)
    return table


def as_text(document: Mapping[str, Any]) -> str:
    file, truth = io.StringIO(), document.get("truth")
    console = Console(
        file=file, width=max(Console().width, 110), highlight=False, force_jupyter=False
    )
    inexact = any("method_error" in row for row in document["summary"].values())
    columns = [*["truth"] * bool(truth), "posterior (95%)", *["method error"] * inexact]
    table = Table("quantity", *columns, "prior (95%)", box=None)
    for key, row in document["summary"].items():
        posterior = "the prior's: no evidence" if row["prior_only"] else _interval(row)
        if is_fixed(row):
            posterior = f"fixed at {row['mean']:.4g}"
        error = f"{row['method_error']:.2g}" if "method_error" in row else ""
        cells = [key, *([f"{truth[key]:.4g}"] if truth else []), posterior, *[error] * inexact]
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
    if len(document.get("periods", ())) > 1:
        console.print("", _periods_table(document))
    if "effects" in document:
        console.print("", _effects_table(document))
    if "strata" in document:
        console.print("", _strata_table(document))
    diagnostics, records = document["diagnostics"], document["records"]
    lines = [
        f"Times are days. {records['used']:,} people used, {records['skipped']:,} rows left out. "
        f"{'Settled' if diagnostics['settled'] else 'NOT SETTLED'} after {diagnostics['rounds']} "
        f"rounds: R-hat {diagnostics['max_rhat']:.3f}, {diagnostics['min_ess']:.0f} effective "
        f"draws, {diagnostics['divergences']} divergences.",
        *[METHOD_ERROR] * inexact,
        *document["corrections"],
        *(f"Do not rely on these intervals: {cause}" for cause in diagnostics["causes"]),
        *(f"Warning: {line}" for line in [*warnings_of(document)][len(diagnostics["causes"]) :]),
    ]
    return "\n".join([file.getvalue(), *lines])


def write_risks(path: Path, ids: Iterable[str], risks: Floats) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "infected"])
        writer.writerows(
            (spreadsheet.as_text(id_), f"{risk:.6g}") for id_, risk in zip(ids, risks, strict=True)
        )
