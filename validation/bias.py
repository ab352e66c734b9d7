"""The bias that would be left in an endless pool, from the scores at the truth in many towns.

One Newton step from the truth gives the estimate of all the towns together, with no fit.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.simulation import Disease, Town
from epipool_models.families.model import DEFAULT_THRESHOLD
from epipool_server.refit import Refitter
from epipool_server.refit.surface import Surface
from validation.results import Results, coverable, table
from validation.scores import AtTheTruth, Parameters, total
from validation.towns import Setting
from validation.truth import MODEL, publication_at, true_parameters

SETTING = Setting(Disease(seeding=0.02), Town(people=5000, days=30, uptake=0.5), DEFAULT_THRESHOLD)
SEEDS = range(800, 908)
_TRUE = true_parameters(SETTING.disease, SETTING.town)
_NUDGE = 1e-4


def _town(seed: int, refitter: Refitter) -> dict[str, Any]:
    outbreak, truth = SETTING.outbreak(seed), publication_at(_TRUE, refitter)
    town = AtTheTruth(outbreak.study, truth, SETTING.threshold)
    pooled = total(town.likelihoods(truth.expansion))
    surface = Surface.of(pooled, truth.layout.coordinates(truth.expansion))
    return {
        "gradient": surface.gradient.tolist(),
        "precision": pooled.precision.tolist(),
        "infections": pooled.tally("infections"),
        "truth": coverable(outbreak.truth),
    }


def report(results: Results, refitter: Refitter) -> str:
    towns = [results.get(f"bias {seed}", partial(_town, seed, refitter)) for seed in SEEDS]
    parameters = Parameters(_TRUE)
    jacobian, identity = parameters.gradients, np.eye(len(parameters.point))
    precision = jacobian @ np.sum([town["precision"] for town in towns], axis=0) @ jacobian.T
    gradients = np.array([town["gradient"] for town in towns]) @ jacobian.T
    steps = np.linalg.solve(precision + identity, gradients.T).T
    points = parameters.point + np.vstack([0 * parameters.point, _NUDGE * identity])
    model = replace(MODEL, home_weight=SETTING.town.household_weight)
    quantities = refitter.prepare(model).draws(points)[0].quantities
    rows = []
    for key, truth in towns[0]["truth"].items():
        start, *nudged = quantities[key]
        shifts = steps @ (np.array(nudged) - start) / _NUDGE
        bias, error = start + shifts.sum() - truth, shifts.std(ddof=1) * np.sqrt(len(towns))
        relative = f"{bias / truth:+.1%} ± {error / truth:.1%}"
        rows.append([f"`{key}`", f"{truth:.3g}", f"{bias:+.2g} ± {error:.2g}", relative])
    infections = sum(town["infections"] for town in towns)
    return (
        f"{len(towns)} towns, with {infections:,.0f} infections among people with the app.\n\n"
        + table(["key", "truth", "bias ± SE", "as a share of the truth"], rows)
    )
