"""What the publication threshold saves and costs, at about 1% prevalence."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.fitting.fit import FitOptions, fit_study
from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.populations import Habits
from epipool.records import Contacts, Study, Tests
from epipool.simulation import Disease, Outbreak, Screening, Town, simulate_outbreak
from epipool_client.inference.beliefs import update
from epipool_client.inference.lanes import accelerate
from epipool_client.inference.messages import Inbox
from epipool_models.curves import Curves, Floats
from epipool_models.families.model import DEFAULT_THRESHOLD
from epipool_models.publication import Publication
from epipool_server.refit import Refitter
from validation.results import Results, auc_among_the_silent, table

TOWN = Town(people=3000, days=30, screening=Screening(daily_rate=0.03))
DISEASE = Disease(shedding_amount=0.11, seeding=0.005, background_rate=0.0003)
THRESHOLDS = (DEFAULT_THRESHOLD / 10, DEFAULT_THRESHOLD, DEFAULT_THRESHOLD * 10)

_KEY_DAYS = 14
_LOOK_EVERY = 3  # days
_ENTRY_BYTES = 276  # a key, its day and its payload


def outbreak() -> Outbreak:
    return simulate_outbreak(DISEASE, TOWN, np.random.default_rng(0))


def _until(study: Study, day: int) -> Study:
    people, tests, contacts = study.people, study.tests, study.contacts
    assert contacts is not None
    taken, met = tests.time < day, contacts.time < day
    onset = np.where(people.onset[:, :1] < day, people.onset, np.nan)
    kinds = tuple(np.array(tests.kind)[taken].tolist())
    return Study(
        replace(people, onset=onset, followed=np.minimum(people.followed, day)),
        Tests(tests.person[taken], tests.time[taken], kinds, tests.positive[taken]),
        Contacts(*(column[met] for column in vars(contacts).values())),
    )


def fitted(threshold: float, refitter: Refitter) -> dict[str, Any]:
    options = FitOptions(habits=Habits(threshold=threshold))
    result = fit_study(outbreak().study, options, refitter).result
    return {
        "summary": result.posterior.summary(),
        "publication": result.publication.encode().decode(),
    }


def traffic(curves: Curves, quiet_multiple: float) -> dict[str, Any]:
    """A key counts as published if it had news at any look while it was kept."""
    accelerate()
    town = outbreak()
    infected, published = (
        np.isfinite(town.exposure_day),
        np.zeros((len(THRESHOLDS), TOWN.people, TOWN.days), bool),
    )

    def auc(risks: Floats) -> float:
        return auc_among_the_silent(town.study, risks, infected)

    def settled(threshold: float) -> Exchange:
        exchange = Exchange(network, curves, threshold)
        exchange.use(curves, quiet_multiple)
        exchange.settle(0.01, 8)
        return exchange

    for day in range(_LOOK_EVERY, TOWN.days + 1, _LOOK_EVERY):
        network, kept = StudyGrid(_until(town.study, day), 1.0).network(), min(day, _KEY_DAYS)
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


def report(results: Results, refitter: Refitter) -> str:
    every, default = (
        results.get(f"threshold {threshold}", partial(fitted, threshold, refitter))
        for threshold in (0.0, DEFAULT_THRESHOLD)
    )
    publication = Publication.decode(default["publication"].encode())
    curves = publication.layout.curves(publication.mean)
    found = results.get(
        f"traffic {DEFAULT_THRESHOLD}", partial(traffic, curves, publication.quiet_multiple)
    )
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
    shifts = {
        key: abs(default["summary"][key]["mean"] - row["mean"]) / row["sd"]
        for key, row in every["summary"].items()
    }
    largest = ", ".join(
        f"`{key}` {shifts[key]:.2f}" for key in sorted(shifts, key=lambda key: -shifts[key])[:3]
    )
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
        f"{found['own']:.3f}. Largest shifts at the default threshold, in SDs: {largest}.\n"
    )
