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
from epipool_server.refit import Posterior, Refitter
from epipool_server.refit.effort import DRAFT, FULL
from epipool_server.refit.expansion import MAX_STRAIN

# In a network the curvature is approximate, so the last step must be short: this many standard
# errors, over all the parameters together.
MAX_LAST_STEP = 2.0

# Short steps that neither turn nor shrink add up to a long way.
_DRIFT, _DRIFTING_ROUNDS = 0.75, 3

_FULL_ROUNDS = 4
_FAILED_REFITS = 2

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

    @property
    def diagnostics(self) -> dict[str, Any]:
        own = {"rounds": self.rounds, "settled": not self.causes, "causes": list(self.causes)}
        served = self.publication.report["diagnostics"]
        return {name: value for name, value in (served | own).items() if name != "step"}


def _step_left(publication: Publication) -> float:
    """How much of the allowance for a last step this round used: up to 1 is settled."""
    diagnostics = publication.report["diagnostics"]
    return float(
        max(diagnostics["extrapolation"] / MAX_LAST_STEP, diagnostics["strain"] / MAX_STRAIN)
    )


def run_rounds(
    service: LocalService,
    refitter: Refitter,
    courier: Courier,
    phones: Phones,
    max_rounds: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Settled:
    """Rounds are brief drafts until the next one looks like the last."""
    publication = courier.publication()
    start = publication.round
    step, shrinkage, full_rounds, drifting, failures = np.inf, 1.0, 0, 0, []
    for rounds in range(1, max_rounds + 1):
        courier.refresh(publication, progress(f"Round {rounds}", phones.likelihoods(publication)))
        last = rounds == max_rounds or drifting >= _DRIFTING_ROUNDS
        final = last or (step * shrinkage <= 1 and not drifting)
        refitter.effort = FULL if final else DRAFT
        outcome = service.run_round(int(rng.integers(2**31)))
        if not outcome.published:
            failures.append(outcome.reason)
            if len(failures) >= _FAILED_REFITS:
                break
            continue
        publication, failures = courier.publication(), []
        step, last_step = _step_left(publication), step
        move, ratio = publication.report["diagnostics"]["step"], step / (last_step + 1e-9)
        shrinkage = min(max(1.25 - move["damping"], ratio), 1)
        drifting = drifting + 1 if min(move["alignment"], ratio) > _DRIFT and step < 2 else 0
        full_rounds += final
        done = step <= 1 and not drifting and not phones.doubts()
        if (final and done) or last or full_rounds >= _FULL_ROUNDS:
            break
    refitter.effort = FULL
    if publication.round == start:
        raise FitFailed(f"no refit passed its diagnostics: {failures[-1]}")
    causes = [*publication.report["diagnostics"]["causes"], *phones.doubts()]
    if failures:
        causes.append(f"the last refit failed: {failures[-1]}")
    elif drifting:
        causes.append(
            "the posterior drifts the same way each round, as when the data cannot tell two "
            "quantities apart; if one is known, such as the incubation period, give it as a prior"
        )
    elif step > 1:
        distance = publication.report["diagnostics"]["extrapolation"]
        causes.append(
            f"the posterior still moved by {distance:.1f} standard errors in round {rounds}"
        )
    record = service.store.rounds.file(publication.round, "record")
    assert record is not None
    return Settled(publication, Posterior.decode(record), rounds, tuple(causes))
