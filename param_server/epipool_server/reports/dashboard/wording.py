"""The names, units and digits in which a reader meets each quantity."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from epipool_models.quantities import Unit, described


class Name(NamedTuple):
    label: str
    unit: Unit


ROUTE_NAMES = {
    "home": "Housemates",
    "known": "Other known contacts",
    "stranger": "Logged strangers",
    "unseen": "Unseen",
}

METHOD_ERROR = (
    "The method error is the likely size of the bias from approximate inference, as measured in "
    "simulated towns. It is not in the interval, and more data do not shrink it."
)


# For each curve, by the end of its name: a title, the axis of time, and what its height means.
_CURVES = {
    "incubation": ("Incubation period", "exposure", "The chance that symptoms begin then."),
    "shedding": (
        "Infectiousness",
        "onset",
        "The chance that one contact with a symptomatic case transmits.",
    ),
    "observed_since_onset": (
        "Chance of a positive",
        "onset",
        "The share of cases who would test positive, as an observer would see it. Before onset, "
        "some are not yet infected.",
    ),
    "since_onset": (
        "Sensitivity if already infected",
        "onset",
        "The chance of a positive in someone who is already infected on that day. Well before "
        "onset few are, so the data say little of it.",
    ),
    "since_exposure": (
        "Chance of a positive",
        "exposure",
        "The chance that an infected person tests positive.",
    ),
}


def curve_wording(name: str) -> tuple[str, str, str]:
    """The title, the axis of time and the meaning of one of a posterior's curves."""
    kind, _, curve = name.removeprefix("sensitivity.").rpartition(".")
    title, origin, meaning = _CURVES[curve]
    return f"{title}, {kind}" if kind else title, f"Days since {origin}", meaning


def name_of(key: str) -> Name:
    return Name(*described(key)[1:])


def in_reading_order(keys: Mapping[str, Any]) -> list[str]:
    return sorted(keys, key=lambda key: described(key)[0])


class Estimate(NamedTuple):
    """A posterior mean and its 95% interval as text. A fixed value has no interval."""

    value: str
    unit: str
    interval: str


def estimate(row: Mapping[str, Any], unit: Unit) -> Estimate:
    """With the decimals that the interval's width supports."""
    scale, sign = (100, "%") if unit == "share" else (1, "")
    mean, lower, upper = (row[name] * scale for name in ("mean", "lower", "upper"))
    word = "days" if unit == "days" else ""
    if upper - lower <= 1e-9 * abs(mean):
        return Estimate(f"{mean:.4g}{sign}", word, "")
    decimals = min(max(math.ceil(0.5 - math.log10(upper - lower)), {"share": 0}.get(unit, 1)), 4)
    if unit == "number":
        decimals = max(decimals, 2)

    def text(value: float) -> str:
        shown = f"{value:.{decimals}f}"
        # Rounding must not turn "rarely" into "never", nor "nearly always" into "always".
        if float(shown) == 0 < value:
            return f"<{10**-decimals:.{decimals}f}"
        if sign and float(shown) == 100 > value:
            return f">{100 - 10**-decimals:.{decimals}f}"
        return shown

    return Estimate(text(mean) + sign, word, f"{text(lower)} to {text(upper)}{sign}")


def method_error(row: Mapping[str, Any], unit: Unit) -> str:
    if "method_error" not in row:
        return ""
    error = float(f"{row['method_error'] * (100 if unit == 'share' else 1):.2g}")
    return f"±{error:f}".rstrip("0").rstrip(".") + {"share": "%", "days": " days"}.get(unit, "")


def daily_share(row: Mapping[str, Any]) -> Estimate:
    """For a table by day, in which a far tail's digits would mean nothing."""

    def text(value: float) -> str:
        if not 0.0005 <= value < 0.9995:
            return "<0.1" if value < 0.5 else ">99.9"
        return f"{100 * value:.{0 if 0.0995 <= value < 0.99 else 1}f}"

    return Estimate(f"{text(row['mean'])}%", "", f"{text(row['lower'])} to {text(row['upper'])}")
