"""Whole fits of four large towns, with households, workplaces and people who have no phone."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.fitting.network_phones import SyncHabits
from epipool.simulation import Disease, Outbreak, Town, simulate_outbreak
from epipool_models.families.model import DEFAULT_THRESHOLD, Model
from epipool_server.refit import Refitter
from validation.results import Results, coverable, interval, table


@dataclass(frozen=True)
class Setting:
    disease: Disease
    town: Town
    threshold: float = 0.0

    def scaled(self, times: float) -> "Setting":
        return replace(self, town=replace(self.town, people=round(self.town.people * times)))

    def outbreak(self, seed: int) -> Outbreak:
        return simulate_outbreak(self.disease, self.town, np.random.default_rng(seed))


_DISEASE, _TOWN = Disease(seeding=0.02), Town(people=9000, days=30)
# Each has at least 2,000 infections among people with the app.
TOWNS = {
    "households alone": Setting(
        Disease(background_rate=0.004, seeding=0.004),
        Town(people=9000, days=30, strangers=0, household_sizes=(0, 0, 0.3, 0.4, 0.3)),
    ),
    "default": Setting(_DISEASE, _TOWN),
    "with workplaces": Setting(_DISEASE, replace(_TOWN, people=5600, workplace_size=5)),
    "35% uptake": Setting(_DISEASE, replace(_TOWN, people=26000, uptake=0.35), DEFAULT_THRESHOLD),
}
_SEED = 400


def fitted(
    setting: Setting, seed: int, refitter: Refitter, model: Model | None = None
) -> dict[str, Any]:
    outbreak = setting.outbreak(seed)
    options = FitOptions(model or Model(), risks=True, habits=SyncHabits(setting.threshold))
    fit = fit_study(outbreak.study, options, refitter)
    assert fit.risks is not None
    return {
        **fit.result.publication.report,
        "truth": coverable(outbreak.truth),
        "diagnostics": fit.result.diagnostics,
        "risks": fit.risks.round(5).tolist(),
        "infected": np.isfinite(outbreak.exposure_day).tolist(),
    }


def errors(found: dict[str, Any]) -> dict[str, float]:
    """Of each estimate, in its SDs."""
    summary = found["summary"]
    return {
        key: (summary[key]["mean"] - truth) / summary[key]["sd"]
        for key, truth in found["truth"].items()
    }


def _cell(found: dict[str, Any], key: str) -> str:
    truth, row = found["truth"][key], found["summary"][key]
    text = f"{truth:.3g}: {interval(row)}"
    return text if row["lower"] <= truth <= row["upper"] else f"**{text}**"


def report(results: Results, refitter: Refitter) -> str:
    towns = [
        results.get(f"town {name}", partial(fitted, setting, seed, refitter))
        for seed, (name, setting) in enumerate(TOWNS.items(), _SEED)
    ]
    z = np.array([list(errors(found).values()) for found in towns])
    rows = [[f"`{key}`", *(_cell(found, key) for found in towns)] for key in towns[0]["truth"]]
    rows.append(["largest error, SDs", *(f"{worst:.1f}" for worst in np.abs(z).max(axis=1))])
    rows.append(["infections", *(f"{t['evidence']['infections']:,.0f}" for t in towns)])
    rows.append(["rounds", *(t["diagnostics"]["rounds"] for t in towns)])
    rows.append(["settled", *("yes" if t["diagnostics"]["settled"] else "no" for t in towns)])

    quarter = partial(fitted, TOWNS["default"].scaled(1 / 4), _SEED + len(TOWNS), refitter)
    small, large = results.get("a quarter", quarter)["summary"], towns[1]["summary"]
    narrowing = [[f"`{k}`", f"{large[k]['sd'] / small[k]['sd']:.2f}"] for k in towns[1]["truth"]]
    return "\n".join(
        [
            table(["truth: estimate", *TOWNS], rows),
            f"The RMS error over all four is {np.sqrt(np.mean(z**2)):.2f} SD.\n",
            table(["the default town", "SD, over that with a quarter of the people"], narrowing),
        ]
    )
