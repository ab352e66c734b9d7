"""Round after round, until the phones expand their likelihoods at the posterior mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epipool.fitting.pools import Pool
from epipool.fitting.populations import Phones
from epipool_models.protocol.publication import Publication
from epipool_server.refit import Posterior
from epipool_server.refit.convergence import CONVERGED, MAX_DISTANCE
from epipool_server.refit.effort import FULL, Effort

MAX_ROUNDS = 40
_FAILED_REFITS = 2
_ROUNDS_FOR_PROPAGATION = 6  # once the mode is reached

# Told each round's number, and its distance from the mode in standard errors.
Progress = Callable[[int, float], None]


class FitFailed(Exception):
    """There is no posterior to report."""


@dataclass(frozen=True)
class Settled:
    """The last publication. `causes` says why it cannot be relied on, and is empty if it can."""

    publication: Publication
    posterior: Posterior
    rounds: int
    causes: tuple[str, ...]
    warnings: tuple[str, ...] = ()  # which leave the intervals right, for the model and its priors

    @classmethod
    def of(
        cls, publication: Publication, posterior: Posterior, rounds: int, *doubts: str
    ) -> "Settled":
        """The server's verdict, with `doubts` that only whoever holds the study can have."""
        causes = (*publication.report["diagnostics"]["causes"], *doubts)
        return cls(publication, posterior, rounds, causes)

    @property
    def diagnostics(self) -> dict[str, Any]:
        own = {"rounds": self.rounds, "settled": not self.causes, "causes": list(self.causes)}
        return dict(self.publication.report["diagnostics"]) | own | {"warnings": [*self.warnings]}


def refit_alone(pool: Pool, rng: np.random.Generator) -> Settled:
    """The pool's new model on the sum that it has, with no phone sending again."""
    if failure := pool.run_round(int(rng.integers(2**31))):
        raise FitFailed(f"no refit passed its diagnostics: {failure}")
    return Settled.of(pool.publication, pool.posterior(), 1)


def run_rounds(
    pool: Pool,
    phones: Phones,
    max_rounds: int,
    rng: np.random.Generator,
    progress: Progress,
    effort: Effort | None = None,
    all_rounds: bool = False,
) -> Settled:
    """Only the last round is sampled with the `effort`. With `all_rounds`, none ends early."""
    refitter, at_mode, distance = pool.refitter, 0, np.inf
    failures: list[str] = []
    try:
        for rounds in range(1, max_rounds + 1):
            pool.send(phones.likelihoods(pool.publication))
            waiting = all_rounds or (bool(phones.doubts()) and at_mode < _ROUNDS_FOR_PROPAGATION)
            last = rounds == max_rounds
            refitter.effort = pool.draft if waiting and not last else effort or FULL
            refitter.draft = None if last else pool.draft
            if failure := pool.run_round(int(rng.integers(2**31))):
                failures.append(failure)
                if len(failures) >= _FAILED_REFITS:
                    break
                continue
            failures, distance = [], pool.publication.report["diagnostics"]["distance"]
            progress(rounds, distance)
            at_mode += distance <= CONVERGED
            if distance <= CONVERGED and not waiting:
                break
    finally:
        refitter.effort, refitter.draft = FULL, None
    doubts = [*phones.doubts(), *(f"the last refit failed: {reason}" for reason in failures[-1:])]
    if distance == np.inf and not effort:
        raise FitFailed(f"no refit passed its diagnostics: {failures[-1]}")
    # Beyond this range the server says so itself. A noisy sum has no fixed point to reach.
    if 1 < distance <= MAX_DISTANCE and not all_rounds:
        doubts.append(
            f"after {rounds} rounds the posterior is still moving, by {distance:.1f} standard "
            "errors; try a larger --max-rounds"
        )
    return Settled.of(pool.publication, pool.posterior(), rounds, *doubts)
