"""The prior predictive plot of a family."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from epipool_models.curves import Floats
from epipool_models.quantities import Role

_BLUE = "#0b63a8"
_LINES = 30
_AXES = {
    "incubation": ("Days since exposure", "Chance of onset in each step"),
    "shedding": ("Days since onset", "Share of infectiousness in each step"),
    "sensitivity": ("Days since onset", "Chance of a positive test"),
}


def plot_prior(path: Path, title: str, role: Role, days: Floats, curves: Floats) -> None:
    """`curves` is `(draws, days)`. The file's ending chooses its format."""
    figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    lower, upper = np.quantile(curves, [0.025, 0.975], axis=0)
    axes.fill_between(days, lower, upper, color=_BLUE, alpha=0.15, linewidth=0, label="95% band")
    lines = axes.plot(days, curves[:_LINES].T, color="0.4", alpha=0.5, linewidth=0.7)
    lines[0].set_label(f"{_LINES} draws")
    axes.plot(days, curves.mean(axis=0), color=_BLUE, linewidth=2.5, label="Mean")
    axes.set(xlabel=_AXES[role][0], ylabel=_AXES[role][1], xlim=days[[0, -1]], ylim=(0, None))
    axes.set_title(f"Before any data: {title}", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path)
