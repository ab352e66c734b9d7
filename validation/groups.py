"""The error in larger groups: risks against a Gibbs sampler, and scores at the true curves."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.fitting.network_logs import StudyGrid
from epipool.simulation import Disease, Town
from epipool_client.inference.branches import Factors
from epipool_client.inference.groups import own_factors
from epipool_client.inference.jit import accelerate
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats
from epipool_server.refit import Refitter
from validation.results import Results, table
from validation.scores import z_scores
from validation.towns import Setting
from validation.truth import publication_at, true_parameters

_DISEASE = Disease(background_rate=0.002, seeding=0.004)
_SEED, _SAMPLED_GROUPS, _SWEEPS = 600, 5, 1500


def _groups_of(size: int, weight: float, people: int, disease: Disease = _DISEASE) -> Setting:
    sizes = (*[0.0] * (size - 1), 1.0)
    return Setting(disease, Town(people, 30, sizes, household_weight=weight, strangers=0))


# A case infects about one other, except in the second and the last.
SETTINGS = {
    "4": _groups_of(4, 3.0, 2000),
    "4, half of cases silent": _groups_of(
        4, 3.0, 2000, replace(_DISEASE, asymptomatic_share=0.5, shedding_amount=0.5)
    ),
    "8": _groups_of(8, 1.0, 2000),
    "25": _groups_of(25, 0.3, 1000),
    "25, close": _groups_of(25, 1.0, 1000),
}


def _hazards(tables: Tables, steps: int) -> Floats:
    """`(states, steps)`, for a contact of weight 1. The last state is never to be infected."""
    curve = np.vstack([tables.hazard.reshape(-1, tables.types), np.zeros(tables.types)])
    shape = (steps, len(tables.state_prior) // tables.types, tables.types, steps)
    exposure, delay, kind, step = np.indices(shape)
    row = tables.last_lag - (step - exposure - delay)
    row[(row < 0) | (row >= len(curve)) | (step <= exposure)] = -1
    return np.vstack([curve[row, kind].reshape(-1, steps), np.zeros(steps)])


def gibbs(own: Factors, hazards: Floats, rng: np.random.Generator) -> Floats:
    """Each member's chance of exposure on each step, when all meet daily with these `hazards`."""
    members, _, steps, each = own.states.shape
    plus, minus = (
        np.column_stack([own.states[:, side].reshape(members, -1), own.rest[:, 0] * (1 - side)])
        for side in (0, 1)
    )
    exposure = np.append(np.arange(steps).repeat(each), steps)
    # By step, then state: the hazard before that step. It stands still after the last.
    before = np.pad(hazards.cumsum(axis=1), ((0, 0), (1, 0))).T[[*range(steps + 1), steps]]
    state, found = np.full(members, len(exposure) - 1), np.zeros((members, steps + 1))
    for sweep in range(-_SWEEPS // 10, _SWEEPS):
        for member in range(members):
            others = np.flatnonzero(np.arange(members) != member)
            spared = np.exp(-before[:, state[others]].sum(axis=1))
            weight = plus[member] * spared[exposure] - minus[member] * spared[exposure + 1]
            days = exposure[state[others]]
            weight *= np.exp(-np.bincount(days, minlength=steps + 2) @ before)
            for other, day in zip(others[days < steps], days[days < steps], strict=True):
                escape = minus[other, state[other]] / plus[other, state[other]]
                weight *= 1 - escape * spared[day + 1] / spared[day] * np.exp(-hazards[:, day])
            by_state = np.maximum(weight, 0).cumsum()
            state[member] = np.searchsorted(by_state, rng.random() * by_state[-1])
            found[member] += (sweep >= 0) * np.bincount(exposure, weight) / by_state[-1]
    return found[:, :-1] / _SWEEPS


def risk_errors(setting: Setting, refitter: Refitter) -> dict[str, float]:
    """In the chance of exposure by any day, over the members of some groups that had a case."""
    accelerate()
    size, rng = len(setting.town.household_sizes), np.random.default_rng(_SEED)
    setting = replace(setting, town=replace(setting.town, people=size * 40))
    outbreak = setting.outbreak(_SEED)
    truth = publication_at(true_parameters(setting.disease, setting.town), refitter)
    network, curves = StudyGrid(outbreak.study, 1.0).network(), truth.layout.curves(truth.expansion)
    exchange = Exchange(network, curves)
    exchange.settle(1e-3, 30)
    hazards = _hazards(exchange.tables, network.logs.steps) * setting.town.household_weight
    had_a_case = np.isfinite(outbreak.study.people.onset[:, 0]).reshape(-1, size).any(axis=1)
    errors, noise = [], []
    for group in np.flatnonzero(had_a_case)[:_SAMPLED_GROUPS]:
        people = np.arange(size) + group * size
        logs = network.logs.part(people)
        own = own_factors(logs, curves, Inbox.silent(logs), exchange.tables)
        first, second = (gibbs(own, hazards, rng).cumsum(axis=1) for _ in range(2))
        found = exchange.exposure[people].cumsum(axis=1)
        errors += np.abs(found - (first + second) / 2).max(axis=1).tolist()
        noise += np.abs((first - second) / 2).max(axis=1).tolist()
    return {"mean": float(np.mean(errors)), "worst": max(errors), "noise": float(np.mean(noise))}


def _row(name: str, setting: Setting, results: Results, refitter: Refitter) -> list[Any]:
    risks = results.get(f"group risks {name}", partial(risk_errors, setting, refitter))
    scores = results.get(f"group scores {name}", partial(z_scores, setting, _SEED, refitter))
    worst, z = max(scores["z"].items(), key=lambda item: abs(item[1]))
    return [
        name,
        *(f"{risks[each]:.3f}" for each in ("mean", "worst", "noise")),
        f"{scores['infections']:,.0f}",
        f"{z:+.1f} (`{worst}`)",
        f"{scores['looped']:.1f}",
    ]


def report(results: Results, refitter: Refitter) -> str:
    header = ["members", "mean error in risk", "worst", "sampler's noise", "infections"]
    header += ["largest z", "looped share times root of infections"]
    return table(header, [_row(*each, results, refitter) for each in SETTINGS.items()])
