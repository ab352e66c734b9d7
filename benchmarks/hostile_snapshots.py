"""What hostile devices can do to a private pool's incubation median, in one epoch and in thirty.

Each sends the worst snapshot that was found, with every entry in range: a search over the gradient
and the curvature on a Gaussian posterior, and random corners. Each figure comes from a real refit.
`--town` adds 4,000 people with contacts, which is slow.
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from benchmarks.figure import Figure, show
from epipool.fitting.fit import FitOptions
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool_models.curves import Floats
from epipool_models.private.projection import Projection
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Posterior, Refit, RefitFailed, Refitter
from epipool_server.refit.effort import DRAFT, FULL
from epipool_server.rounds.guard import Guard, HeldBack
from epipool_server.settings import Settings
from validation.private import TOWN, TOWN_SEED, epochs_of
from validation.snapshots import Epochs

CASES, HOSTILE, EPOCHS = 10_000, 100, 30
KEY = "incubation.median"
TARGET = 5.0
_CURVATURES = (0.0, 0.03, 0.2, 1.0)  # shares of their limits
_CORNERS = 2
_SEED = 10  # the limits were chosen on 0 to 5


def candidates(projection: Projection, honest: Refit, sign: int) -> Iterator[Floats]:
    """Snapshots, as shares of their limits."""
    draws, rng = Posterior.decode(honest.record).draws, np.random.default_rng(projection.epoch)
    offsets = honest.publication.layout.coordinates(draws.values) - projection.point
    along = offsets @ np.linalg.pinv(projection.axes).T
    mean, covariance, (gradients, curvature, _) = (
        along.mean(axis=0),
        np.cov(along.T),
        projection.groups,
    )
    with_median = (along - mean).T @ (sign * draws.quantities[KEY]) / len(along)
    upper = np.triu_indices(len(mean))
    # The spread's axis moves the median only in second order, so the derivative cannot choose.
    for spread, share in product((1, -1), _CURVATURES):
        own = np.zeros(len(projection.limits))
        for _ in range(8):  # to the corner that the derivative points at, until it stays
            gradient, precision, _ = projection.parts(own * projection.unit * HOSTILE)
            inverse = np.linalg.inv(np.eye(len(mean)) + precision @ covariance)
            moved = inverse.T @ (mean + covariance @ gradient)
            pull = inverse.T @ with_median
            own[gradients], own[1] = np.sign(pull), spread
            own[curvature] = -share * np.sign(np.outer(pull, moved) + np.outer(moved, pull))[upper]
        yield own
    for _ in range(_CORNERS):
        corner = own * rng.choice([-1, 1], len(own), p=[0.25, 0.75])
        corner[0] = own[0]
        yield corner


def worst_epoch(epochs: Epochs, signs: list[int], before: dict[str, float]) -> int:
    """Publish the worst that was found, and return its direction."""
    projection, total, reports = epochs.honest()
    honest, tried = epochs.refitted(projection, total, reports, DRAFT), []
    for sign in signs:
        for own in candidates(projection, honest, sign):
            poisoned = total + HOSTILE * np.trunc(own * projection.unit)
            try:
                refit = epochs.refitted(projection, poisoned, reports + HOSTILE, DRAFT)
            except RefitFailed:
                continue
            moved = refit.publication.report["summary"][KEY]["mean"] - before["mean"]
            tried.append((sign * moved, sign, poisoned))
    _, sign, poisoned = max(tried, key=lambda each: each[0])
    epochs.refit = epochs.refitted(projection, poisoned, reports + HOSTILE)
    return sign


def _given_to_phones(
    epochs: Epochs, honest: Refit, held: Likelihood, guard: Guard, refitter: Refitter
) -> float:
    """The move in SDs once the latest epoch has been through the guard, and has waited a day."""
    before, found = honest.publication, epochs.refit
    if guard.armed:
        refit = partial(refitter.refit, epochs.model, previous=before, seed=0, noise=epochs.noise)
        pools, limit = (held, epochs.pooled), Settings().hold_sds
        try:
            found = guard.limited(refit, before.report["summary"], pools, limit, waited=True)[0]
        except (HeldBack, RefitFailed):
            return 0.0
    row = before.report["summary"][KEY]
    return float(abs(found.publication.report["summary"][KEY]["mean"] - row["mean"]) / row["sd"])


def attack(name: str, epochs: Epochs, warm: int, count: int, refitter: Refitter) -> list[Figure]:
    guard = Guard()
    for effort in [*[DRAFT] * (warm - 1), FULL]:
        previous = epochs.publication
        guard = guard.after(epochs.run(effort), previous, Settings().hold_sds)
    honest, held, guarded, report = epochs.refit, epochs.pooled, 0.0, epochs.publication.report
    before, signs, moves, settled = report["summary"][KEY], [1, -1], [], 0
    for number in range(count):
        signs = [worst_epoch(epochs, signs, before)]
        if not number:
            guarded = _given_to_phones(epochs, honest, held, guard, refitter)
        moves.append(abs(epochs.publication.report["summary"][KEY]["mean"] - before["mean"]))
        settled += epochs.publication.report["diagnostics"]["settled"]
    name = f"{HOSTILE} devices against {name} ({report['evidence']['infections']:,.0f} infected)"
    shown = {"first epoch": moves[0]}
    if count > 1:
        shown |= {f"epoch {count}": moves[-1], "the worst epoch": max(moves)}
    figures = [
        Figure(f"{name}: {when}", days / before["sd"], "SD", "target", TARGET, f"{days:.3f} days")
        for when, days in shown.items()
    ]
    figures.append(
        Figure(f"{name}: what phones get of the first", guarded, "SD", "limit", TARGET, "")
    )
    return [*figures, Figure(f"{name}: called settled", settled, "epochs", "all", count, "")]


def run(town: bool = False) -> Iterator[Figure]:
    refitter, private = Refitter(), FitOptions(private=True)
    study = simulate_cases(Disease(), CaseList(CASES), np.random.default_rng(_SEED)).study
    yield from attack("a list", epochs_of(study, private, refitter), 4, EPOCHS, refitter)
    noisy = epochs_of(study, FitOptions(private=True, epsilon=6.53), refitter)
    yield from attack("a list, with noise", noisy, Settings().releases - 1, 1, refitter)
    if town:
        yield from attack(
            "a town", epochs_of(TOWN.outbreak(TOWN_SEED).study, private, refitter), 10, 3, refitter
        )


if __name__ == "__main__":
    show(run(town="--town" in sys.argv[1:]))
