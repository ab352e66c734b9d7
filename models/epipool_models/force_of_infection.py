"""The force of infection on each day, from the pool's tallies: rho in Tang (2020), section 3.1."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.layout import MAX_STEPS, Layout

# Judgements.
# Exposures are carried on at their mean over this many days, for phones that sync late.
_RECENT_DAYS, _DAYS_AHEAD = 7, 14


@dataclass(frozen=True, eq=False)
class ForceOfInfection:
    """From `first_day` on. Later days are like the last, and earlier ones have none.

    incidence: the share of people who were exposed on each day.
    infectious: the earlier days' incidence, weighted by the generation time. Times a reproduction
        number, it is a susceptible person's hazard on that day.
    logged: the reproduction number through strangers whom phones log.
    """

    first_day: int
    incidence: Floats
    infectious: Floats
    logged: float = 0.0

    def _on(self, series: Floats, days: Any) -> Floats:
        places = np.clip(np.floor(days).astype(int) - self.first_day + 1, 0, len(series))
        return np.asarray(np.append(0.0, series)[places])

    def infectious_on(self, days: Any) -> Floats:
        return self._on(self.infectious, days)

    def log_gradient_on(self, days: Any, layout: Layout, values: Floats) -> Floats:
        """`(days, shedding steps)`: the gradient of the log of `infectious` in each step's hazard.

        Onsets are seen, so the force hangs on when people shed and hardly on the incubation period.
        Taken as known, it would seem to date exposures, which nothing has.
        """
        parts = layout.split(values)
        by_lag = np.einsum("k,kld->ld", parts["incubation"], _day_of_shedding(layout))
        series = (infectious_after(np.append(0.0, self.incidence), lag)[1:] for lag in by_lag)
        felt = np.stack([self._on(each, days) for each in series], axis=-1)
        shares, hazard = by_lag.sum(axis=1), parts["shedding_hazard"]
        return np.asarray(
            felt / np.c_[felt @ hazard + 1e-300] - shares / (shares @ hazard + 1e-300)
        )

    def relative_incidence(self, today: int) -> Floats:
        """By age in days from `today`, over its mean in the last fortnight; or else all ones."""
        by_age = self._on(self.incidence, today - np.arange(MAX_STEPS))
        usual = by_age[: 2 * _RECENT_DAYS].mean()
        return by_age / usual if usual > 0 else np.ones(MAX_STEPS)

    def to_json(self) -> dict[str, Any]:
        def short(series: Floats) -> list[float]:
            return [float(f"{value:.4g}") for value in series]

        return {
            "first_day": self.first_day,
            "incidence": short(self.incidence),
            "infectious": short(self.infectious),
            "logged": self.logged,
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "ForceOfInfection":
        series = np.array([document["incidence"], document["infectious"]], dtype=float)
        logged = float(document["logged"])
        if series.ndim != 2 or not (np.all((series >= 0) & (series <= 1)) and 0 <= logged < 1e6):
            raise ValueError("the force of infection is out of range")
        return cls(int(document["first_day"]), series[0], series[1], logged)


NO_FORCE = ForceOfInfection(0, np.empty(0), np.empty(0))


@lru_cache(maxsize=2)
def _day_of_shedding(layout: Layout) -> Floats:
    """`(incubation steps, shedding steps, days)`: 1 on its day since exposure, if it follows."""
    steps = np.add.outer(np.arange(layout.incubation_steps), layout.shedding.lags)
    days = np.where(steps > 0, np.ceil(steps * layout.step), -1)
    return np.asarray(days[..., None] == np.arange(max(days.max(), 1) + 1), dtype=float)


def generation_days(layout: Layout, values: Floats) -> Floats:
    """`(..., days)`: the share of a person's transmission on each day since their exposure."""
    parts, on_day = layout.split(values), _day_of_shedding(layout)
    by_day = np.einsum(
        "...k,...l,kld->...d", parts["incubation"], parts["shedding_hazard"], on_day, optimize=True
    )
    return np.asarray(by_day / (by_day.sum(axis=-1, keepdims=True) + 1e-300))


def infectious_after(incidence: Floats, generation: Floats) -> Floats:
    return np.convolve(incidence, generation)[: len(incidence)]


def force_of_infection(daily: Daily, from_strangers: float, generation: Floats) -> ForceOfInfection:
    """`from_strangers` is the tally of infections by logged strangers."""
    daily = daily.trimmed()
    if not daily:
        return NO_FORCE
    followed = np.maximum(daily.tally("followed"), 1)
    incidence = np.clip(daily.tally("exposed") / followed, 0, 1)
    recent = np.average(incidence[-_RECENT_DAYS:], weights=followed[-_RECENT_DAYS:])
    incidence = np.append(incidence, np.full(_DAYS_AHEAD, recent))
    infectious = np.clip(infectious_after(incidence, generation), 0, 1)
    susceptible = followed * np.exp(-incidence.cumsum())[: len(followed)]
    doses = float(susceptible @ infectious[: len(followed)])
    dropped = max(len(incidence) - MAX_STEPS - _DAYS_AHEAD, 0)
    logged = max(from_strangers, 0) / max(doses, 1)
    return ForceOfInfection(
        daily.first_day + dropped, incidence[dropped:], infectious[dropped:], logged
    )
