"""Round after round, until the posterior settles."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epipool.fitting.courier import Courier
from epipool.fitting.populations import Phones
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.local import LocalService
from epipool_server.refit import Posterior, RefitState, Refitter
from epipool_server.refit.effort import DRAFT, FULL

_DRIFTING_ROUNDS = 3
_FULL_ROUNDS = 6
_FAILED_REFITS = 2
_MOST_DRAFTS = 5

Progress = Callable[[str, Iterable[tuple[int, Likelihood]]], Iterator[tuple[int, Likelihood]]]


class FitFailed(Exception):
    """No refit passed its diagnostics, so there is no posterior to report."""


@dataclass(frozen=True)
class Settled:
    """The last publication. `causes` says why it cannot be relied on, and is empty if it can."""

    publication: Publication
    posterior: Posterior
    rounds: int
    causes: tuple[str, ...]
    warnings: tuple[str, ...] = ()  # which leave the intervals right, for the model and its priors

    @property
    def diagnostics(self) -> dict[str, Any]:
        own = {"rounds": self.rounds, "settled": not self.causes, "causes": list(self.causes)}
        return dict(self.publication.report["diagnostics"]) | own | {"warnings": [*self.warnings]}


def result_of(
    service: LocalService, publication: Publication, rounds: int, doubts: Iterable[str]
) -> Settled:
    """The server's verdict, with `doubts` that only whoever holds the study can have."""
    record = service.store.rounds.file(publication.round, "record")
    assert record is not None
    causes = (*publication.report["diagnostics"]["causes"], *doubts)
    return Settled(publication, Posterior.decode(record), rounds, causes)


def refit_alone(service: LocalService, rng: np.random.Generator) -> Settled:
    """The service's new model on the sum that it has, with no phone sending again."""
    outcome = service.run_round(int(rng.integers(2**31)))
    if outcome.publication is None:
        raise FitFailed(f"no refit passed its diagnostics: {outcome.reason}")
    return result_of(service, outcome.publication, 1, [])


def run_drafts(
    service: LocalService,
    refitter: Refitter,
    courier: Courier,
    phones: Phones,
    max_rounds: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Settled:
    """Brief rounds, until the posterior lies where phones expanded. The result is only a start."""
    publication, refitter.effort = courier.publication(), DRAFT
    for rounds in range(1, min(max_rounds, _MOST_DRAFTS) + 1):
        courier.refresh(publication, progress(f"Round {rounds}", phones.likelihoods(publication)))
        if not service.run_round(int(rng.integers(2**31))).published:
            break
        publication = courier.publication()
        state = service.store.rounds.file(publication.round, "state")
        if RefitState.of_round(publication, state).course.excess <= 1:
            break
    refitter.effort = FULL
    return result_of(service, publication, rounds, [])


def run_rounds(
    service: LocalService,
    refitter: Refitter,
    courier: Courier,
    phones: Phones,
    max_rounds: int,
    rng: np.random.Generator,
    progress: Progress,
    all_rounds: bool = False,
) -> Settled:
    """Rounds are brief drafts until the next one looks like the last, or with `all_rounds`, is."""
    publication = courier.publication()
    published = False
    excess, shrinkage, full_rounds, drifting, failures = np.inf, 1.0, 0, 0, []
    for rounds in range(1, max_rounds + 1):
        courier.refresh(publication, progress(f"Round {rounds}", phones.likelihoods(publication)))
        last = rounds == max_rounds or (drifting >= _DRIFTING_ROUNDS and not all_rounds)
        final = last or (excess * shrinkage <= 1 and not (drifting or all_rounds))
        refitter.effort = FULL if final else DRAFT
        outcome = service.run_round(int(rng.integers(2**31)))
        publication = courier.publication()  # a private pool opens a new epoch even if it failed
        if not outcome.published:
            failures.append(outcome.reason)
            if len(failures) >= _FAILED_REFITS:
                break
            continue
        failures, published = [], True
        step, course = RefitState.of_round(
            publication, service.store.rounds.file(publication.round, "state")
        )
        assert step is not None
        shrinkage = min(max(1.25 - step.damping, course.excess / (excess + 1e-9)), 1)
        excess, drifting = course.excess, course.drifting
        full_rounds += final
        doubting = phones.doubts() and full_rounds < _FULL_ROUNDS
        if (final and course.at_rest and not doubting) or last:
            break
    refitter.effort = FULL
    if not published:
        raise FitFailed(f"no refit passed its diagnostics: {failures[-1]}")
    failed = [f"the last refit failed: {reason}" for reason in failures[-1:]]
    return result_of(service, publication, rounds, [*phones.doubts(), *failed])
