"""Real phones that live through a town day by day, against `fit` of the same town."""

from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.replay.replay import replay_study
from epipool.simulation import Disease, Town
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import moves_between
from validation.results import Results, table
from validation.towns import Setting

_TOWNS = ((200, 1.0, 1), (200, 1.0, 2), (300, 0.5, 4))  # people, uptake and seed


def _compared(people: int, uptake: float, seed: int, refitter: Refitter) -> dict[str, Any]:
    town = Town(people=people, days=25, uptake=uptake)
    outbreak, options = Setting(Disease(seeding=0.05), town).outbreak(seed), FitOptions(risks=True)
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


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for people, uptake, seed in _TOWNS:
        name = f"--people {people} --uptake {uptake:g} --seed {seed}"
        found = results.get(f"replay {name}", partial(_compared, people, uptake, seed, refitter))
        settled, brier = found["settled"], ", ".join(f"{each:.3f}" for each in found["brier"])
        rounds = f"{sum(settled)} of {len(settled)}"
        rows.append([f"`{name}`", found["largest"], rounds, sum(settled[-5:]), brier])
    header = ["town", "largest difference, SDs", "rounds settled", "of the last five"]
    return table([*header, "Brier score, and `fit`'s"], rows)
