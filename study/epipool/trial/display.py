"""A trial's report, as a table and as a plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table

from epipool.trial.compare import ADVICE, NO_TRACING, QUARANTINE

Report = Mapping[str, Any]

_STYLES = {NO_TRACING: ("#555555", "s"), QUARANTINE: ("#D55E00", "D"), ADVICE: ("#0072B2", "o")}
_MEASURES = ("isolation_days", "infections")


def _title(report: Report) -> str:
    design = report["design"]
    return (
        f"{design['people']:,} people, {design['uptake']:.0%} with the app, {design['days']} days, "
        f"{design['tests_a_day']} tests a day; "
        f"means of {len(report['seeds'])} paired seeds, with 95% intervals"
    )


def _interval(estimate: Mapping[str, float | None], style: str) -> str:
    if None in estimate.values():
        return "n/a"
    return "{mean:{0}} ({lower:{0}} to {upper:{0}})".format(style, **estimate)


def print_table(report: Report) -> None:
    headers = ("infections", "against quarantine", "isolation days", "against quarantine")
    table = Table("arm", *headers, "tests", "tests a person", title=_title(report))
    for arm in report["arms"]:
        cells = []
        for measure, style in (("infections", ".1f"), ("isolation_days", ",.0f")):
            change = _interval(arm["change_from_quarantine"][measure], "+.0%")
            cells += [_interval(arm[measure], style), "" if arm["policy"] == QUARANTINE else change]
        tests, people = arm["tests"]["mean"], report["design"]["people"]
        table.add_row(arm["name"], *cells, f"{tests:,.0f}", f"{tests / people:.2f}")
    console = Console()
    console.width = console.width if console.is_terminal else 170
    console.print(table)


def plot(report: Report, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for policy, (colour, marker) in _STYLES.items():
        arms = [arm for arm in report["arms"] if arm["policy"] == policy]
        x, y = ([arm[measure]["mean"] for arm in arms] for measure in _MEASURES)
        axes.plot(x, y, marker=marker, color=colour, label=policy, linestyle="-" * (len(x) > 1))
        for arm, point in zip(arms, zip(x, y, strict=True), strict=True):
            days, infections = ((arm[m]["lower"], arm[m]["upper"]) for m in _MEASURES)
            axes.hlines(point[1], *days, color=colour, linewidth=0.8)
            axes.vlines(point[0], *infections, color=colour, linewidth=0.8)
            if policy == ADVICE:
                label = f"{arm['isolation_day']:g}"
                axes.annotate(label, point, (5, 6), textcoords="offset points", color=colour)
    axes.set(xlabel="days of isolation", ylabel="people infected")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=0)
    axes.set_title(_title(report), fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(title="labels: the cost of a day's isolation", frameon=False)
    figure.savefig(path, dpi=120)
