"""Incidence and the reproduction number, on the days by which their reader counts."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

EPOCH = datetime.date(1970, 1, 1)


class Calendar(NamedTuple):
    """The pool's day `shift` is the reader's day 0. That falls on `origin`, if it has a date."""

    shift: int = 0
    origin: datetime.date | None = EPOCH

    def label(self, day: int) -> str:
        return str(self.origin + datetime.timedelta(day) if self.origin else day)


def curves_by_date(epidemic: Mapping[str, Any], calendar: Calendar) -> dict[str, dict[str, Any]]:
    """From `Posterior.epidemic`."""
    curves = {}
    for name, curve in epidemic.get("curves", {}).items():
        days = [day - calendar.shift for day in curve["day"]]
        dates = {"date": list(map(calendar.label, days))} if calendar.origin else {}
        curves[name] = {**curve, "day": days, **dates}
    return curves
