"""A fit's figures. They belong to no window, so a script and a notebook treat them alike."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epipool.errors import InputError
from epipool_server.refit.posterior import describe
from epipool_server.reports.dashboard.study import check_wording
from epipool_server.reports.dashboard.wording import curve_wording
from epipool_server.reports.exports.result import Result

_COLUMNS = 3
_VISIBLE = 0.01  # of a curve's peak


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it even before pyplot is imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _panels(count: int) -> tuple[Figure, list[Any]]:
    if not count:
        raise InputError("this study gives nothing of that kind to draw")
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    figure = _Figure(figsize=(4.5 * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _band(axes: Any, days: Any, rows: Mapping[str, Any], label: str) -> None:
    (line,) = axes.plot(days, rows["mean"], label=label)
    axes.fill_between(days, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.2, lw=0)
    axes.spines[["top", "right"]].set_visible(False)


def _plain(text: str) -> str:
    """A user's dollar signs are not mathematics, nor a leading underscore a hidden label."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))


def _wording(name: str) -> tuple[str, str, str]:
    heights = {
        "incubation": "Chance of onset, a day",
        "shedding": "Chance that a contact transmits",
    }
    return *curve_wording(name)[:2], heights.get(name, "Chance of a positive")


def curves(results: Mapping[str, Result], names: Sequence[str]) -> Figure:
    known = {name: None for result in results.values() for name in result.curves}
    for name in set(names) - set(known):
        raise InputError(f"there is no curve {name!r}, only {', '.join(known)}")
    names = names or [
        name
        for name in known
        if any(name in each.curves and not each.prior_only(name) for each in results.values())
    ]
    figure, panels = _panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        for stratum, result in results.items():
            if name in result.curves:
                days, draws = result.curves[name]
                draws = draws / (result.layout.step if name == "incubation" else 1)
                upper = np.quantile(draws, 0.975, axis=0)
                shown = slice(np.flatnonzero(upper >= _VISIBLE * upper.max())[-1] + 2)
                doubt = "prior only" if result.prior_only(name) else "not settled"
                doubt *= result.prior_only(name) or not result.settled
                label = ", ".join(filter(None, [_plain(stratum), doubt]))
                _band(axes, days[shown], describe(draws[:, shown]), label)
        title, x_label, y_label = _wording(name)
        axes.set(title=_plain(title), xlabel=x_label, ylabel=y_label, ylim=(0, None))
        if axes.get_legend_handles_labels()[1]:
            axes.legend(frameon=False)
    return figure


def checks(found: Mapping[str, Mapping[str, Any]]) -> Figure:
    figure, panels = _panels(len(found))
    for axes, (name, check) in zip(panels, found.items(), strict=True):
        title, x_label, _ = check_wording(name)
        _band(axes, check["day"], check, "Predicted, with 95% band")
        axes.plot(check["day"], check["observed"], "k.", label="Observed")
        y_label = "Share positive" if "tested" in check else "Number"
        axes.set(title=_plain(title), xlabel=x_label, ylabel=y_label)
        axes.legend(frameon=False)
    return figure
