"""Each quantity from period to period."""

import datetime
from collections.abc import Iterable, Iterator
from typing import Any

from epipool_server.reports.dashboard.charts import Series, chart
from epipool_server.reports.dashboard.panels import Panel
from epipool_server.reports.dashboard.wording import estimate, name_of
from epipool_server.reports.exports.result import Result

_YEAR_DAYS = 366


def _number(day: Any) -> int:
    return day if isinstance(day, int) else datetime.date.fromisoformat(day).toordinal()


def period_panels(result: Result, keys: Iterable[str]) -> Iterator[Panel]:
    """The charts are steps, as each period has one value."""
    periods = result.periods
    if len(periods) < 2:
        return
    dated, first = isinstance(periods[0]["start"], str), _number(periods[0]["start"])
    days = [
        _number(each[end]) - first + (end == "end") for each in periods for end in ("start", "end")
    ]

    def tick(day: float) -> str:
        if not dated:
            return f"{first + day:g}"
        date = datetime.date.fromordinal(first + round(day))
        return f"{date:%b %Y}" if days[-1] > _YEAR_DAYS else f"{date.day} {date:%b}"

    for key in keys:
        rows, (label, unit) = [each["summary"][key] for each in periods], name_of(key)
        steps = {n: [row[n] for row in rows for _ in range(2)] for n in ("mean", "lower", "upper")}
        series, axis = Series.of(days, steps), "Date" if dated else "Day"
        y_range = min(*series.lower, *series.mean), max(*series.upper, *series.mean)
        yield Panel(
            label + ", in days" * (unit == "days"),
            "",
            chart(series, None, axis, y_range, share=unit == "share", x_text=tick),
            result.prior_only(key),
            ("Period", "Mean (95% interval)"),
            [
                (f"{each['start']} to {each['end']}", estimate(row, unit))
                for each, row in zip(periods, rows, strict=True)
            ],
        )
