"""Whether fresh towns settle from the default priors, and whether their intervals cover.

Each is fitted as `epipool simulate --people N --uptake U --seed S` and `epipool fit` would.
"""

from functools import partial
from typing import Any

import numpy as np

from epipool.simulation import Disease, Town
from epipool_server.refit import Refitter
from validation.results import Results, table
from validation.towns import Setting, errors, fitted

SEEDS = range(700, 730)
_PEOPLE, _UPTAKE = (150, 4000), (0.3, 1.0)


def _town(seed: int, refitter: Refitter) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 1])
    people, uptake = round(np.exp(rng.uniform(*np.log(_PEOPLE)))), round(rng.uniform(*_UPTAKE), 2)
    return fitted(Setting(Disease(), Town(people=people, uptake=uptake)), seed, refitter)


def _covered(town: dict[str, Any], key: str) -> bool:
    row = town["summary"][key]
    return bool(row["lower"] <= town["truth"][key] <= row["upper"])


def report(results: Results, refitter: Refitter) -> str:
    towns = [results.get(f"settling {seed}", partial(_town, seed, refitter)) for seed in SEEDS]
    return tables(SEEDS, towns)


def tables(seeds: range, towns: list[dict[str, Any]]) -> str:
    keys = list(towns[0]["truth"])
    covered = np.array([[_covered(town, key) for key in keys] for town in towns])
    z = np.array([list(errors(town).values()) for town in towns])
    rows = [
        [f"`{key}`", hits.sum(), f"{own.mean():+.2f}", f"{np.sqrt(np.mean(own**2)):.2f}"]
        for key, hits, own in zip(keys, covered.T, z.T, strict=True)
    ]
    rounds = [town["diagnostics"]["rounds"] for town in towns]
    doubts = [
        f"- {len(town['risks'])} phones, seed {seed}: {cause}"
        for seed, town in zip(seeds, towns, strict=True)
        for cause in town["diagnostics"]["causes"]
    ]
    return "\n".join(
        [
            f"{sum(town['diagnostics']['settled'] for town in towns)} of {len(towns)} settled, in "
            f"{min(rounds)} to {max(rounds)} rounds. {covered.mean():.1%} of intervals cover.\n",
            table(["key", "towns covered", "mean error, in SDs", "RMS error, in SDs"], rows),
            *doubts,
        ]
    )
