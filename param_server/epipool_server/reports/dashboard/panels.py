"""A round's curves and its history, each as a chart with the same numbers in a table."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epipool_models.curves import Floats
from epipool_server.refit.posterior import describe
from epipool_server.reports.dashboard.charts import Chart, Series, chart
from epipool_server.reports.dashboard.wording import (
    Estimate,
    curve_wording,
    daily_share,
    estimate,
    name_of,
)
from epipool_server.reports.exports import daily
from epipool_server.reports.exports.history import History
from epipool_server.reports.exports.result import Result

_VISIBLE = 0.004  # of a curve's peak; the tail below it is left off the chart
_QUOTED_QUARANTINES = (5, 7, 10, 14, 21, 28, 42, 56, 84, 112)
_QUOTED_TEST_DAYS = (2, 4, 7, 10)
_QUOTED_ONSET_DAYS = (-2, 0, 3, 7)
_QUOTES = 4
_ROUNDS_TABLED = 30


@dataclass(frozen=True)
class Panel:
    """`quotes` stand under the chart. `rows` are its numbers, headed by `columns`."""

    title: str
    meaning: str
    chart: Chart
    prior_only: bool
    columns: tuple[str, str]
    rows: Sequence[tuple[str, Estimate]]
    quotes: Sequence[tuple[str, Estimate]] = ()


def _by_day(series: Series) -> dict[float, Estimate]:
    return {
        round(day, 6): daily_share({"mean": mean, "lower": lower, "upper": upper})
        for day, mean, lower, upper in zip(*series, strict=True)
    }


def _panel(
    title: str,
    x_label: str,
    meaning: str,
    days: Floats,
    draws: tuple[Floats, Floats],
    prior_only: bool,
    *,
    full_scale: bool = False,
    quoted: Sequence[int] = (),
    quote: str = "Day {}",
) -> Panel:
    posterior, prior = (Series.of(days, describe(each)) for each in draws)
    top = 1.0 if full_scale else min(1.08 * max(posterior.upper.max(), prior.mean.max()), 1)
    rows = _by_day(posterior)
    seen = np.flatnonzero(posterior.upper >= _VISIBLE * posterior.upper.max())[-1]
    last = days[min(seen + 2, len(days) - 1)]
    return Panel(
        title,
        meaning,
        chart(posterior.until(last), prior.until(last), x_label, (0, top), share=True),
        prior_only,
        (x_label, "Mean (95% interval)"),
        [(f"{day:g}", row) for day, row in rows.items()],
        [
            (quote.format(day).replace("-", "\N{MINUS SIGN}"), rows[day])
            for day in quoted
            if day in rows
        ],
    )


def _quarantine(result: Result) -> Panel:
    missed, before = (
        daily.missed_by_quarantine(result.layout, group.values)
        for group in (result.posterior.draws, result.posterior.prior)
    )
    # The last day misses nobody only because the model's span ends there.
    days = np.arange(max(missed.shape[1] - 1, 1), dtype=float)
    mean = missed.mean(axis=0)[: len(days)]
    lengths = [n for n in _QUOTED_QUARANTINES if n < len(mean) and mean[n] < 0.6][:_QUOTES]
    if not lengths or mean[lengths[0]] < 0.02:
        lengths = [2, 3, 4, 5]
    return _panel(
        "Cases that a quarantine misses",
        "Days of quarantine",
        "The share of symptomatic cases whose onset comes after its last day. Exposure is day 0.",
        days,
        (missed[:, : len(days)], before[:, : len(days)]),
        result.prior_only("incubation"),
        full_scale=True,
        quoted=lengths,
        quote="{} days",
    )


def _draws(result: Result, curve: str) -> tuple[Floats, Floats]:
    return result.curves[curve][1], result.prior_curves[curve][1]


def _incubation(result: Result) -> Panel:
    step = result.layout.step
    length = f"{step:g} days" if step >= 0.25 else f"{1440 * step:.3g} minutes"
    panel = _panel(
        "Incubation period",
        "Days since exposure",
        f"The chance that symptoms begin in each {'day' if step == 1 else f'step of {length}'}"
        " after exposure.",
        result.curves["incubation"][0],
        _draws(result, "incubation"),
        result.prior_only("incubation"),
    )
    keys = {"Mean, days": "mean", "SD": "sd", "Median": "median", "95th pct.": "p95"}
    quotes = [
        (label, estimate(result.summary[f"incubation.{key}"], "days"))
        for label, key in keys.items()
    ]
    return replace(panel, quotes=quotes)


def disease_panels(result: Result) -> list[Panel]:
    return [
        _incubation(result),
        _quarantine(result),
        _panel(
            *curve_wording("shedding"),
            result.curves["shedding"][0],
            _draws(result, "shedding"),
            result.prior_only("shedding"),
            quoted=_QUOTED_ONSET_DAYS,
        ),
    ]


def assay_panels(result: Result) -> Iterator[Panel]:
    for kind in result.layout.test_kinds:
        observed, onset, exposure = (
            f"sensitivity.{kind}.{curve}"
            for curve in ("observed_since_onset", "since_onset", "since_exposure")
        )
        for name in (observed, onset):
            yield _panel(
                *curve_wording(name),
                result.curves[name][0],
                _draws(result, name),
                result.prior_only(name),
                full_scale=True,
                quoted=_QUOTED_ONSET_DAYS,
            )
        posterior, prior = _draws(result, exposure)
        yield _panel(
            f"False negatives, {kind}",
            "Days since exposure",
            "The chance that an infected person tests negative.",
            result.curves[exposure][0],
            (1 - posterior, 1 - prior),
            result.prior_only(exposure),
            full_scale=True,
            quoted=_QUOTED_TEST_DAYS,
        )


def trend_panel(result: Result, history: History, key: str, unsettled: Collection[int]) -> Panel:
    """`history` ends with the result's own round, and has no void one before it."""
    entries = [entry for entry in history if key in entry["summary"]]
    # Beside the prior, later movement is too small to see.
    drawn = entries[1:] if len(entries) > 2 and entries[0]["round"] == 0 else entries
    columns = {n: [e["summary"][key][n] for e in drawn] for n in ("mean", "lower", "upper")}
    series, name = Series.of([entry["round"] for entry in drawn], columns), name_of(key)
    y_range = min(series.lower.min(), series.mean.min()), max(series.upper.max(), series.mean.max())
    return Panel(
        name.label + ", in days" * (name.unit == "days"),
        "",
        chart(series, None, "Round", y_range, share=name.unit == "share", hollow=unsettled),
        result.prior_only(key),
        ("Round", "Mean (95% interval)"),
        [
            (
                f"{entry['round']}{', not settled' * (entry['round'] in unsettled)}",
                estimate(entry["summary"][key], name.unit),
            )
            for entry in entries[-_ROUNDS_TABLED:]
        ],
    )
