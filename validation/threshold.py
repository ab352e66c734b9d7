"""What the publication threshold saves and costs, at about 1% prevalence."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.fitting.network_logs import StudyGrid
from epipool.fitting.populations import Habits, NetworkPhones
from epipool.records import Contacts, Study, Tests
from epipool.simulation import Disease, Outbreak, Screening, Town, simulate_outbreak
from epipool_client.inference.beliefs import update
from epipool_client.inference.jit import accelerate
from epipool_client.inference.messages import Inbox
from epipool_models.curves import Curves, Floats
from epipool_models.families.model import DEFAULT_TEST_SPAN, DEFAULT_THRESHOLD, Model
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.surface import Surface
from validation.results import Results, auc_among_the_silent, table

TOWN = Town(people=3000, days=30, screening=Screening(daily_rate=0.03))
DISEASE = Disease(shedding_amount=0.11, seeding=0.005, background_rate=0.0003)
# Loops make belief propagation jumpy, so that any change in its messages moves it by chance too.
COUPLES = replace(TOWN, household_sizes=(0.3, 0.7), household_weight=6)
_SHIFTED = {"households": (TOWN, 0), **{f"couples {n}": (COUPLES, n) for n in (10, 11, 12)}}
THRESHOLDS = (DEFAULT_THRESHOLD / 10, DEFAULT_THRESHOLD, DEFAULT_THRESHOLD * 10)

MODEL = Model(Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)))
_SAME_NAME = (
    "incubation.mean",
    "incubation.cv",
    "shedding.amount",
    "asymptomatic_share",
    "background_rate",
    "seeding",
    "false_onset_rate",
)
_OF_SHEDDING = ("asymptomatic_ratio", "top_fifth_share")
_SWEEPS = 8
_KEY_DAYS = 14
_LOOK_EVERY = 3  # days
_ENTRY_BYTES = 276  # a key, its day and its payload


def outbreak(town: Town = TOWN, seed: int = 0) -> Outbreak:
    return simulate_outbreak(DISEASE, town, np.random.default_rng(seed))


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


def _at_the_truth(refitter: Refitter) -> Publication:
    """A publication whose curves are those of the simulated disease."""
    (assay,) = DISEASE.tests
    true = {name: getattr(DISEASE, name.replace(".", "_")) for name in _SAME_NAME}
    true |= {f"shedding.{name}": getattr(DISEASE, name) for name in _OF_SHEDDING}
    true |= {f"shedding.{name}": value for name, value in vars(DISEASE.shedding).items()}
    true |= {f"sensitivity.pcr.{name}": value for name, value in vars(assay.plateau).items()}
    true |= {"sensitivity.pcr.level": assay.plateau_level, "specificity.pcr": assay.specificity}
    true["earlier_rate"] = max(DISEASE.earlier_rate, 1e-9)  # a prior cannot be fixed at zero
    fixed = replace(MODEL, priors={name: (value, value) for name, value in true.items()})
    return refitter.refit(fixed, Likelihood.zero(0), None, 0).publication


def _pool(study: Study, threshold: float, truth: Publication) -> tuple[Likelihood, float]:
    """The sums at the true curves, and the quiet multiple that goes with them."""
    phones = NetworkPhones(StudyGrid(study, 1.0).network(), habits=Habits(threshold))
    multiple = 1.0
    for _ in range(3 if threshold else 0):
        phones.settle(truth.layout.curves(truth.expansion), multiple, _SWEEPS)
        assumed, believed = phones.exchanges[0].quiet_forward.sum(axis=1)
        multiple *= believed / assumed
    likelihoods = phones.likelihoods(replace(truth, quiet_multiple=multiple))
    return sum((own for _, own in likelihoods), Likelihood.zero(0)), multiple


def shifts(study: Study, truth: Publication, refitter: Refitter) -> dict[str, Any]:
    """How far the default threshold's change in the pooled gradient moves each posterior mean.

    So few infections do not settle, and two whole fits would differ by more than the threshold
    does. Both posteriors therefore take the downward curvature of the pool with every key.
    """
    accelerate()
    point = truth.layout.coordinates(truth.expansion)
    (every, _), (default, multiple) = (
        _pool(study, each, truth) for each in (0.0, DEFAULT_THRESHOLD)
    )
    curvature = -Surface.of(every, point).precision
    change = Surface.of(default, point).gradient - Surface.of(every, point).gradient
    before, after = (
        refitter.refit(
            MODEL,
            Likelihood.expanded(
                point, 0, gradient, curvature, infections=every.tally("infections")
            ),
            truth,
            0,
        ).publication.report["as_sampled"]
        for gradient in (0 * change, change)
    )
    moved = {key: (after[key]["mean"] - row["mean"]) / row["sd"] for key, row in before.items()}
    return {"moved": moved, "quiet_multiple": multiple}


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
        exchange.settle(0.01, _SWEEPS, 0.002)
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


def _largest(moved: dict[str, float]) -> str:
    keys = sorted(moved, key=lambda key: -abs(moved[key]))[:3]
    return ", ".join(f"`{key}` {moved[key]:+.2f}" for key in keys)


def report(results: Results, refitter: Refitter) -> str:
    truth = _at_the_truth(refitter)
    shifted = {
        name: results.get(f"shifts {name}", partial(shifts, outbreak(*town).study, truth, refitter))
        for name, town in _SHIFTED.items()
    }
    curves, multiple = truth.layout.curves(truth.expansion), shifted["households"]["quiet_multiple"]
    found = results.get(f"traffic {DEFAULT_THRESHOLD}", partial(traffic, curves, multiple))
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
    largest = [[name, _largest(each["moved"])] for name, each in shifted.items()]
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
