"""The geometry of a chart with a band, which the template draws as SVG."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epipool_models.curves import Floats

WIDTH = 360
_MOST_MARKS = 40
_LEFT, _RIGHT, _TOP, _BELOW = 46, 12, 10, 40


class Series(NamedTuple):
    x: Floats
    mean: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, x: Any, rows: Mapping[str, Any]) -> "Series":
        columns = (x, rows["mean"], rows["lower"], rows["upper"])
        return cls(*(np.asarray(column, dtype=float) for column in columns))

    def until(self, last: float) -> "Series":
        return Series(*(column[self.x <= last] for column in self))


class Tick(NamedTuple):
    at: float
    label: str


class Shape(NamedTuple):
    """Lists of SVG points."""

    line: str
    band: str


class Mark(NamedTuple):
    x: float
    y: float
    lower: float
    upper: float
    hollow: bool


@dataclass(frozen=True)
class Chart:
    height: int
    x_label: str
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick]
    posterior: Shape
    prior: Shape | None
    marks: Sequence[Mark]
    zero: float | None  # where day 0 lies, if days before it are shown
    incomplete: float | None = None  # from where the days are incomplete
    dots: Sequence[tuple[float, float]] = ()  # what was observed

    width = WIDTH
    left = _LEFT
    right = WIDTH - _RIGHT
    top = _TOP

    @property
    def bottom(self) -> int:
        return self.height - _BELOW


def _spacing(extent: float, most: int, least: float = 0.0) -> float:
    power = 10.0 ** math.floor(math.log10(extent / most))
    return max(next(power * m for m in (1, 2, 5, 10) if power * m * most >= extent), least)


def _multiples(low: float, high: float, spacing: float) -> list[float]:
    first, last = math.ceil(low / spacing - 1e-9), math.floor(high / spacing + 1e-9)
    return [index * spacing for index in range(first, last + 1)]


def _label(value: float) -> str:
    return f"{round(value, 9):g}".replace("-", "\N{MINUS SIGN}")


def chart(
    posterior: Series,
    prior: Series | None,
    x_label: str,
    y_range: tuple[float, float],
    *,
    share: bool,
    hollow: Collection[int] | None = None,
    incomplete_from: float | None = None,
    observed: Sequence[float] = (),
    x_text: Callable[[float], str] = _label,
) -> Chart:
    """`y_range` is widened to round numbers.

    With `hollow`, x counts rounds: each has a mark, which is hollow for those listed.
    """
    rounds, by_date = hollow is not None, x_text is not _label
    most_ticks = 5 if by_date else 8
    height = 160 if rounds else 220
    low, high = y_range
    y_spacing = _spacing(max(high - low, 1e-6 * abs(high), 1e-12), 4 if rounds else 5)
    low = math.floor(low / y_spacing + 1e-9) * y_spacing
    high = max(math.ceil(high / y_spacing - 1e-9) * y_spacing, low + y_spacing)
    first, last = posterior.x[0], posterior.x[-1]
    if rounds or first == last:
        first, last = first - 0.4, last + 0.4

    def across(x: Any) -> Any:
        return np.round(np.interp(x, [first, last], [_LEFT, WIDTH - _RIGHT]), 1)

    def up(y: Any) -> Any:
        """A prior that is taller than the chart runs along its top."""
        return np.round(np.interp(y, [low, high], [height - _BELOW, _TOP]), 1)

    def points(x: Floats, y: Floats) -> str:
        return " ".join(f"{a:g},{b:g}" for a, b in zip(across(x), up(y), strict=True))

    def shape(series: Series) -> Shape:
        there, back = points(series.x, series.upper), points(series.x[::-1], series.lower[::-1])
        return Shape(points(series.x, series.mean), f"{there} {back}")

    x_ticks = _multiples(
        first, last, _spacing(last - first, most_ticks, least=float(rounds or by_date))
    )
    marks = [
        Mark(across(x), up(mean), up(lower), up(upper), x in hollow)
        for x, mean, lower, upper in zip(*posterior, strict=True)
        if hollow is not None and (len(posterior.x) <= _MOST_MARKS or x in hollow)
    ]
    return Chart(
        height,
        x_label,
        [Tick(across(x), x_text(x)) for x in x_ticks],
        [
            Tick(up(y), f"{_label(100 * y)}%" if share else _label(y))
            for y in _multiples(low, high, y_spacing)
        ],
        shape(posterior),
        prior and shape(prior),
        marks,
        across(0) if not rounds and first < 0 < last else None,
        None if incomplete_from is None else across(incomplete_from - 0.5),
        [(across(x), up(y)) for x, y in zip(posterior.x, observed, strict=False)],
    )
