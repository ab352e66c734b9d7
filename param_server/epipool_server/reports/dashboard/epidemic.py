"""The charts by date."""

import datetime
from collections.abc import Iterator

from epipool_server.reports.dashboard.charts import Series, chart
from epipool_server.reports.dashboard.panels import Panel
from epipool_server.reports.dashboard.wording import Estimate
from epipool_server.reports.exports.result import Result

# Title, meaning and decimals.
_PANELS = {
    "incidence": ("Incidence", "People infected each day, whether or not they ever know it.", 0),
    "reproduction_number": (
        "Reproduction number",
        "Infections caused by each one, over the seven days up to each date.",
        2,
    ),
}
_DAYS_DRAWN = 120


def epidemic_panels(result: Result) -> Iterator[Panel]:
    calendar = result.calendar
    x_label = "Date of infection" if calendar.origin else "Day of infection"

    def tick(day: float) -> str:
        if calendar.origin is None:
            return f"{day:g}"
        date = calendar.origin + datetime.timedelta(day)
        return f"{date.day} {date:%b}"

    for name, whole in result.by_date.items():
        if not whole["day"]:
            continue
        title, meaning, decimals = _PANELS[name]
        curve = {column: values[-_DAYS_DRAWN:] for column, values in whole.items()}
        series = Series.of(curve["day"], curve)
        recent = [
            day for day, is_so in zip(curve["day"], curve["incomplete"], strict=True) if is_so
        ]
        rows = [
            (
                calendar.label(day) + ", incomplete" * (day in recent),
                Estimate(
                    f"{mean:,.{decimals}f}", "", f"{lower:,.{decimals}f} to {upper:,.{decimals}f}"
                ),
            )
            for day, mean, lower, upper in zip(curve["day"], *series[1:], strict=True)
        ]
        drawn = chart(
            series,
            None,
            x_label,
            (0, max(series.upper.max(), 1)),
            share=False,
            incomplete_from=min(recent, default=None),
            x_text=tick,
        )
        meaning += " The latest days rest more on the model than on symptoms, and will change."
        yield Panel(title, meaning, drawn, False, (x_label, "Mean (95% interval)"), rows)
