"""The pooled gradient at the true curves, and the pooled curvature against finite differences.

Neither needs a refit, so they are the quickest test of a change to the inference.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.network_phones import NetworkPhones, SyncHabits
from epipool.records import Study
from epipool_client.inference.jit import accelerate
from epipool_models.curves import Floats
from epipool_models.force_of_infection import force_of_infection, generation_days
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import looped_share
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.refitter import quiet_multiple
from validation.results import Results, table
from validation.towns import TOWNS, Setting
from validation.truth import AS_GOOD_AS_NONE, MODEL, publication_at, standard_point, true_parameters

_SEED = 300
_ROUNDS = 4
_NUDGE = 0.5  # posterior SDs
_DIRECTIONS = ("incubation.mean", "shedding.amount", "shedding.start", "asymptomatic_share")


def total(likelihoods: list[Likelihood]) -> Likelihood:
    return sum(likelihoods, Likelihood.zero())


class AtTheTruth:
    """A study's phones at fixed curves, with the force of infection and quiet default of those."""

    def __init__(self, study: Study, truth: Publication, threshold: float) -> None:
        accelerate()
        self.phones = NetworkPhones(StudyGrid(study, 1.0), truth.day, habits=SyncHabits(threshold))
        self.publication = truth

    def likelihoods(self, values: Floats) -> list[Likelihood]:
        """Once the messages, the force of infection and the quiet default have settled."""
        generation = generation_days(self.publication.layout, values)
        for _ in range(_ROUNDS):
            likelihoods = [
                own
                for _, own in self.phones.likelihoods(replace(self.publication, expansion=values))
            ]
            pooled = total(likelihoods)
            self.publication = replace(
                self.publication,
                pressure=force_of_infection(
                    pooled.daily, pooled.tally("stranger_infections"), generation
                ),
                quiet_multiple=quiet_multiple(
                    *map(pooled.tally, ("quiet_assumed", "quiet_believed"))
                ),
            )
        return likelihoods


class Parameters:
    """The model's parameters as standard normals, near the truth."""

    def __init__(self, true: dict[str, float]) -> None:
        self._curves, self.point = CurveMap(MODEL), standard_point(true)
        steps = 1e-4 * np.eye(len(self.point))
        ahead, behind = (self.coordinates(sign * steps) for sign in (1, -1))
        self.gradients = (ahead - behind) / 2e-4

    def values(self, offsets: Floats) -> Floats:
        return self._curves.evaluate(np.atleast_2d(self.point + offsets))[1]

    def coordinates(self, offsets: Floats) -> Floats:
        return MODEL.layout.coordinates(self.values(offsets))


def gradient(likelihood: Likelihood, point: Floats) -> Floats:
    return likelihood.linear - likelihood.precision @ point


def _prepared(
    setting: Setting, seed: int, refitter: Refitter
) -> tuple[Study, AtTheTruth, Parameters]:
    study, true = setting.outbreak(seed).study, true_parameters(setting.disease, setting.town)
    town = AtTheTruth(study, publication_at(true, refitter), setting.threshold)
    return study, town, Parameters(true)


def z_scores(setting: Setting, seed: int, refitter: Refitter) -> dict[str, Any]:
    """Each parameter's summed score, over its spread among households."""
    study, town, parameters = _prepared(setting, seed, refitter)
    likelihoods = town.likelihoods(town.publication.expansion)
    point = MODEL.layout.coordinates(town.publication.expansion)
    scores = np.array([parameters.gradients @ gradient(own, point) for own in likelihoods])
    assert study.people.household is not None
    by_household = np.zeros((study.people.household.max() + 1, scores.shape[1]))
    np.add.at(by_household, study.people.household, scores)
    columns = dict(zip(MODEL.parameters, by_household.T, strict=True))
    pooled = total(likelihoods)
    return {
        "looped": looped_share(pooled) * np.sqrt(pooled.tally("infections")),
        # The score of a rate that is truly zero is far from normal, and an unused one's is 0/0.
        "z": {
            name: columns[name].sum() / np.linalg.norm(columns[name])
            for name, value in true_parameters(setting.disease, setting.town).items()
            if value > AS_GOOD_AS_NONE and columns[name].any()
        },
        "infections": pooled.tally("infections"),
    }


def curvatures(setting: Setting, seed: int, refitter: Refitter) -> dict[str, float]:
    """The pool's curvature over that of the gradient, when messages settle again after a nudge.

    A parameter is nudged with the others following as the posterior has them follow, so its SD is
    too small by the root of this ratio. Both curvatures include the prior's.
    """
    _, town, parameters = _prepared(setting, seed, refitter)
    pooled = total(town.likelihoods(town.publication.expansion))
    gradients, names = parameters.gradients, list(MODEL.parameters)
    covariance = np.linalg.inv(gradients @ pooled.precision @ gradients.T + np.eye(len(names)))
    ratios = {}
    for name in _DIRECTIONS:
        row = covariance[names.index(name)]
        nudge = _NUDGE * row / np.sqrt(row[names.index(name)])
        ends = parameters.values(np.array([nudge, -nudge]))
        points = MODEL.layout.coordinates(ends)
        ahead, behind = (
            gradient(total(town.likelihoods(values)), point)
            for values, point in zip(ends, points, strict=True)
        )
        way, prior = points[0] - points[1], 4 * nudge @ nudge
        ratios[name] = (way @ pooled.precision @ way + prior) / ((behind - ahead) @ way + prior)
    return ratios


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for seed, (name, setting) in enumerate(TOWNS.items(), _SEED):
        found = results.get(f"scores {name}", partial(z_scores, setting, seed, refitter))
        worst, z = max(found["z"].items(), key=lambda item: abs(item[1]))
        spread = np.sqrt(np.mean(np.square(list(found["z"].values()))))
        rows.append([name, f"{found['infections']:,.0f}", f"{z:+.1f} (`{worst}`)", f"{spread:.2f}"])
    return table(["town", "infections", "largest z", "RMS z"], rows)


def curvature_report(results: Results, refitter: Refitter) -> str:
    work = partial(curvatures, TOWNS["default"].scaled(1 / 2), _SEED, refitter)
    rows = [[f"`{name}`", f"{ratio:.2f}"] for name, ratio in results.get("curvature", work).items()]
    return table(["direction", "pooled curvature, over finite differences'"], rows)
