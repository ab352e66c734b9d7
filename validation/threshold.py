"""What the publication threshold saves and costs, at about 1% prevalence."""

from functools import partial
from typing import Any

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.fitting.network_logs import StudyGrid
from epipool.simulation import Disease, Screening, Town
from epipool_client.inference.beliefs import update
from epipool_client.inference.jit import accelerate
from epipool_client.inference.messages import Inbox
from epipool_models.curves import Floats
from epipool_models.families.model import DEFAULT_THRESHOLD
from epipool_models.protocol.publication import Publication
from epipool_server.refit import Refitter
from validation.results import Results, auc_among_the_silent, table
from validation.scores import AtTheTruth, Parameters, gradient, total
from validation.towns import TOWNS, Setting
from validation.truth import MODEL, publication_at, true_parameters

TOWN = Town(people=3000, days=30, screening=Screening(daily_rate=0.03))
DISEASE = Disease(shedding_amount=0.11, seeding=0.005, background_rate=0.0003)
QUIET = Setting(DISEASE, TOWN)
_SHIFTED = {name: TOWNS[name].scaled(1 / 4) for name in ("default", "35% uptake")}
THRESHOLDS = (DEFAULT_THRESHOLD / 10, DEFAULT_THRESHOLD, DEFAULT_THRESHOLD * 10)

_SWEEPS = 8
_KEY_DAYS = 14
_LOOK_EVERY = 3  # days
_ENTRY_BYTES = 276  # a key, its day and its payload


def shifts(setting: Setting, refitter: Refitter) -> dict[str, float]:
    """How many SDs the default threshold's change in the pooled gradient moves each parameter."""
    study, true = setting.outbreak(0).study, true_parameters(setting.disease, setting.town)
    truth, gradients = publication_at(true, refitter), Parameters(true).gradients
    towns = [AtTheTruth(study, truth, threshold) for threshold in (0.0, DEFAULT_THRESHOLD)]
    every, default = (total(town.likelihoods(truth.expansion)) for town in towns)
    covariance = np.linalg.inv(gradients @ every.precision @ gradients.T + np.eye(len(gradients)))
    change = gradients @ gradient(default - every, truth.layout.coordinates(truth.expansion))
    moved = covariance @ change / np.sqrt(np.diag(covariance))
    return dict(zip(MODEL.parameters, moved.tolist(), strict=True))


def traffic(truth: Publication) -> dict[str, Any]:
    """A key counts as published if it had news at any look while it was kept."""
    accelerate()
    town, curves = QUIET.outbreak(0), truth.layout.curves(truth.expansion)
    phones = AtTheTruth(town.study, truth, DEFAULT_THRESHOLD)
    phones.likelihoods(truth.expansion)
    quiet_multiple = phones.publication.quiet_multiple
    infected, published = (
        np.isfinite(town.exposure_day),
        np.zeros((len(THRESHOLDS), TOWN.people, TOWN.days), bool),
    )

    def auc(risks: Floats) -> float:
        return auc_among_the_silent(town.study, risks, infected)

    def settled(threshold: float) -> Exchange:
        exchange = Exchange(network, curves, threshold)
        exchange.use(curves, quiet_multiple)
        exchange.settle(0.01, _SWEEPS, 0.002)
        return exchange

    for day in range(_LOOK_EVERY, TOWN.days + 1, _LOOK_EVERY):
        network, kept = StudyGrid(town.study.until(day), 1.0).network(), min(day, _KEY_DAYS)
        exchanges = [settled(threshold) for threshold in THRESHOLDS]
        for row, exchange in zip(published, exchanges, strict=True):
            row[:, day - kept : day] |= exchange.published.reshape(TOWN.people, -1)[:, -kept:]
    since_exposure = np.arange(TOWN.days) - town.exposure_day[:, None]
    return {
        "prevalence": float(np.mean((since_exposure >= 0) & (since_exposure < _KEY_DAYS))),
        "own": auc(update(network.logs, curves, Inbox.silent(network.logs)).infected),
        "all": auc(settled(0.0).exposure.sum(axis=1)),
        "auc": [auc(exchange.exposure.sum(axis=1)) for exchange in exchanges],
        "share": published.mean(axis=(1, 2)).tolist(),
    }


def _largest(moved: dict[str, float]) -> str:
    keys = sorted(moved, key=lambda key: -abs(moved[key]))[:3]
    return ", ".join(f"`{key}` {moved[key]:+.2f}" for key in keys)


def report(results: Results, refitter: Refitter) -> str:
    truth = publication_at(true_parameters(DISEASE, TOWN), refitter)
    shifted = {
        name: results.get(f"shifts {name}", partial(shifts, setting, refitter))
        for name, setting in _SHIFTED.items()
    }
    found = results.get(f"traffic {DEFAULT_THRESHOLD}", partial(traffic, truth))
    rows = [
        [
            f"{threshold:g}",
            f"{share:.1%}",
            f"{auc:.3f}",
            f"{(auc - found['own']) / (found['all'] - found['own']):.0%}",
            f"{share * _ENTRY_BYTES:.0f}",
            f"{share * _ENTRY_BYTES * 100_000 / 1e6:.1f}",
        ]
        for threshold, share, auc in zip(
            (0, *THRESHOLDS), (1, *found["share"]), (found["all"], *found["auc"]), strict=True
        )
    ]
    largest = [[name, _largest(each)] for name, each in shifted.items()]
    header = [
        "threshold, nats",
        "keys published",
        "AUC",
        "of the gain",
        "bytes up a day",
        "MB down a day, 100,000 phones",
    ]
    return (
        f"{table(header, rows)}\nPrevalence {found['prevalence']:.1%}. AUC on own evidence "
        f"{found['own']:.3f}.\n\n{table(['town', 'largest shifts, in SDs'], largest)}"
    )
