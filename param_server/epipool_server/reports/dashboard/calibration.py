"""The charts of the pool's check of fit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epipool_server.reports.dashboard.charts import Series, chart
from epipool_server.reports.dashboard.panels import Panel
from epipool_server.reports.dashboard.wording import Estimate

# Title, axis and meaning.
_PANELS = {
    "positives": (
        "Positives, by predicted chance",
        "Predicted chance of a positive, %",
        "The share of tests that were positive. No prediction knew its own result.",
    ),
    "onsets": (
        "Onsets after contact with a case",
        "Days since the contact",
        "Onsets a day. Each is shared among the earlier days, by the chance of infection on each.",
    ),
}


def calibration_panels(calibration: Mapping[str, Sequence[Mapping[str, Any]]]) -> Iterator[Panel]:
    for name, bins in calibration.items():
        (title, axis, meaning), share = _PANELS[name], name == "positives"
        per = np.array([each["tested" if share else "days"] for each in bins])
        rates = {
            key: [each[key] for each in bins] / per for key in ("observed", *Series._fields[1:])
        }
        x = 100 * rates["mean"] if share else [each["day"] for each in bins]
        top = 1.0 if share else max(*rates["observed"], *rates["upper"])
        observed = rates["observed"].tolist()
        drawn = chart(Series.of(x, rates), None, axis, (0, top), share=share, observed=observed)
        rows = [
            (
                "{bin}: {observed:,.0f}".format(**each) + (f" of {count:,}" if share else ""),
                Estimate(f"{each['mean']:,.1f}", "", "{lower:,.0f} to {upper:,.0f}".format(**each)),
            )
            for each, count in zip(bins, per, strict=True)
        ]
        columns = f"{'Chance' if share else 'Days'}: observed", "Predicted (95%)"
        yield Panel(title, meaning, drawn, False, columns, rows)
