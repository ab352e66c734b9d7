"""What only a study's report has: the data beside the fit, and strata side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

from epipool_server.refit.posterior import is_fixed
from epipool_server.reports.dashboard.charts import Series, chart
from epipool_server.reports.dashboard.panels import Panel
from epipool_server.reports.dashboard.wording import (
    Estimate,
    daily_share,
    estimate,
    in_reading_order,
    name_of,
)

_COUNTED = {
    "delays": (
        "Delays",
        "Days from exposure to onset",
        "Cases. One whose dates leave its delay open is shared over the delays that they allow.",
    ),
    "serial_intervals": ("Serial intervals", "Days from onset to onset", "Pairs."),
}


def check_wording(name: str) -> tuple[str, str, str]:
    """The title, the axis and the meaning of one of a fit's `checks`."""
    meaning = "The share of tests that were positive, among people with an onset."
    return _COUNTED.get(name, (f"Positives, {name.partition('.')[2]}", "Days since onset", meaning))


def check_panels(study: Mapping[str, Any]) -> Iterator[Panel]:
    for name, check in study["checks"].items():
        (title, axis, meaning), share = check_wording(name), "tested" in check
        series, rows = Series.of(check["day"], check), []
        for at, day in enumerate(check["day"]):
            row, seen = {key: check[key][at] for key in check}, check["observed"][at]
            if share:
                said = f"{round(seen * row['tested'])} of {row['tested']}"
                rows.append((f"{day:g}: {said}", daily_share(row)))
            else:
                interval = "{lower:.0f} to {upper:.0f}".format(**row)
                rows.append((f"{day:g}: {seen:.1f}", Estimate(f"{row['mean']:.1f}", "", interval)))
        top = 1.0 if share else max(*check["observed"], *check["upper"])
        drawn = chart(series, None, axis, (0, top), share=share, observed=check["observed"])
        yield Panel(title, meaning, drawn, False, ("Day: observed", "Predicted (95%)"), rows)


def effect_tables(
    study: Mapping[str, Any],
) -> Iterator[tuple[str, list[tuple[str, Estimate, bool]]]]:
    """One for each covariate."""
    for column, effects in study.get("effects", {}).items():
        yield (
            column,
            [
                (effect_name(value, row), estimate(row, "number"), row["prior_only"])
                for value, row in effects.items()
            ],
        )


def effect_name(value: str, row: Mapping[str, Any]) -> str:
    return "for each unit" if value == "per_unit" else value + " (reference)" * is_fixed(row)


def _flag(stratum: Mapping[str, Any]) -> str:
    if not stratum["diagnostics"]["settled"]:
        return "Not settled"
    return "Too small to say much" if stratum["too_small"] else ""


def strata_tables(study: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """One for each quantity that some stratum informs."""
    strata = study.get("strata", {})
    informed = {
        key: None
        for stratum in strata.values()
        for key, row in stratum["summary"].items()
        if not row["prior_only"] and not is_fixed(row)
    }
    for key in in_reading_order(informed):
        label, unit = name_of(key)
        rows = [
            (name, estimate(row, unit), "Prior only" if row["prior_only"] else _flag(stratum))
            for name, stratum in strata.items()
            if (row := stratum["summary"].get(key))
        ]
        differences = [
            (
                f"{each['stratum']} \N{MINUS SIGN} {each['baseline']}",
                estimate(each["summary"][key], unit),
                _flag(strata[each["stratum"]]) or _flag(strata[each["baseline"]]),
            )
            for each in study["differences"]
            if key in each["summary"]
        ]
        yield {"label": label, "rows": rows, "differences": differences}
