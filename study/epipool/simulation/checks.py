"""Range checks for the simulator's settings."""

import math

from epipool.errors import InputError


def within(name: str, value: float, low: float, high: float = math.inf) -> None:
    if not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:,.10g} to {high:,.10g}"
        raise InputError(f"{name} is {value}; it must be {allowed}")


def probabilities(settings: object, *names: str) -> None:
    for name in names:
        within(name, getattr(settings, name), 0, 1)
