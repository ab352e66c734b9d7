"""One measured figure, and how a list of them is shown."""

from collections.abc import Iterable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    baseline_name: str
    baseline: float
    error: str  # how far the answer was from the right one, in words


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def show(figures: Iterable[Figure]) -> None:
    table = Table("figure", "value", "baseline", "ratio", "error")
    for figure in figures:
        table.add_row(
            figure.name,
            f"{_number(figure.value)} {figure.unit}",
            f"{_number(figure.baseline)} ({figure.baseline_name})",
            f"{figure.value / figure.baseline:.3g}" if figure.baseline else "",
            figure.error,
        )
    Console(width=160).print(table)
