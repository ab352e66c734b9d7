"""Real phones that live through a town day by day, against `fit` of the same town."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.replay.replay import replay_study
from epipool.simulation import Disease, Habits, Town
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import moves_between
from validation.results import Results, interval, table
from validation.towns import Setting

_IDEAL = Setting(Disease(seeding=0.05), Town(people=200, days=25))
_ORDINARY = Setting(
    replace(_IDEAL.disease, false_onset_rate=0.005, false_onset_spread=0.25),
    replace(_IDEAL.town, days=20, habits=Habits(logged_onsets=0.5, logged_negatives=0.3)),
)
TOWNS = {
    "ideal users, seed 1": (_IDEAL, 1),
    "ideal users, seed 2": (_IDEAL, 2),
    "300 at 50% uptake": (replace(_IDEAL, town=Town(people=300, days=25, uptake=0.5)), 4),
    "ordinary users": (_ORDINARY, 5),
}


def compared(setting: Setting, seed: int, refitter: Refitter) -> dict[str, Any]:
    outbreak, options = setting.outbreak(seed), FitOptions(risks=True)
    fits = (
        replay_study(outbreak.study, options, refitter=refitter),
        fit_study(outbreak.study, options, refitter),
    )
    moves = moves_between(*(fit.result.publication.report["summary"] for fit in fits))
    key, infected = max(moves, key=lambda key: abs(moves[key])), np.isfinite(outbreak.exposure_day)
    return {
        "largest": f"{abs(moves[key]):.2f} (`{key}`)",
        "settled": [entry["settled"] for entry in fits[0].history[1:]],
        "brier": [float(np.mean((fit.risks - infected) ** 2)) for fit in fits],
    }


# Few meetings, so that each dates an exposure well, and a small town can show a change.
BEFORE = Disease(
    incubation_mean=6,
    shedding_amount=1.6,
    asymptomatic_share=0.15,
    seeding=0.05,
    background_rate=0.003,
)
AFTER = replace(BEFORE, incubation_mean=2.5)
CHANGING = Setting(
    replace(BEFORE, change=(14, AFTER)),
    Town(people=1200, days=35, household_sizes=(1,), strangers=1),
)


def followed(refitter: Refitter) -> dict[str, Any]:
    """The incubation mean that phones were given on each day, and the changes on the last."""
    fit = replay_study(CHANGING.outbreak(0).study, FitOptions(), refitter=refitter)
    means = [
        entry["summary"]["incubation.mean"] | {"settled": entry["settled"]}
        for entry in fit.history[1:]
    ]
    return {"means": means, "changes": fit.result.publication.report["changes"]}


def change_report(results: Results, refitter: Refitter) -> str:
    found = results.get("replay of a change", partial(followed, refitter))
    means = found["means"]
    rows = [
        [day, interval(row), row["settled"]] for day, row in enumerate(means, 1) if day % 7 == 0
    ]
    said = "; ".join(each["message"] for each in found["changes"]) or "No change is reported"
    return f"{table(['round', 'incubation mean', 'settled'], rows)}\n{said}.\n"


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for name, (setting, seed) in TOWNS.items():
        found = results.get(f"replay {name}", partial(compared, setting, seed, refitter))
        settled, brier = found["settled"], ", ".join(f"{each:.3f}" for each in found["brier"])
        rounds = f"{sum(settled)} of {len(settled)}"
        rows.append([name, found["largest"], rounds, sum(settled[-5:]), brier])
    header = ["town", "largest difference, SDs", "rounds settled", "of the last five"]
    return table([*header, "Brier score, and `fit`'s"], rows)
