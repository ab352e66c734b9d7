"""Whether a weak study has a second posterior mode, which the sampler of one round cannot see."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epipool.fitting.pools import DirectPool
from epipool.fitting.populations import Phones
from epipool.fitting.rounds import FinalRound
from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.protocol.publication import Publication
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import CONVERGED, moves_between
from epipool_server.refit.effort import LAPLACE

# Judgements.
_WEAK = 100  # infections
_DISPERSION, _MOST_ROUNDS = 1.3, 25  # of the starts, in prior SDs
_APART = 2.0  # posterior SDs, in some quantity
_NEGLIGIBLE = 3.0  # nats: a mode this much lower has under 5% of the mass


def _apart(found: Publication, result: FinalRound) -> tuple[str, float]:
    """The quantity in which they differ most, and by how many SDs."""
    moves = moves_between(found.report["summary"], result.publication.report["summary"])
    return max(((key, abs(move)) for key, move in moves.items()), key=lambda item: item[1])


def _climb(
    start: Floats, phones: Phones, result: FinalRound, refitter: Refitter
) -> Publication | None:
    """The mode that is reached from `start`, unless it is the result's own."""
    model = result.posterior.model
    pool = DirectPool(model, refitter, 0)
    pool.publication = replace(
        pool.publication, expansion=refitter.prepare(model).curves.values(start)
    )
    for _ in range(_MOST_ROUNDS):
        pool.send(phones.likelihoods(pool.publication, checked=False))
        if pool.run_round(0):
            break
        distance = pool.publication.report["diagnostics"]["distance"]
        if distance < _APART and _apart(pool.publication, result)[1] < _APART:
            break
        if distance <= CONVERGED:
            return pool.publication
    return None


def second_mode_findings(
    result: FinalRound,
    new_phones: Callable[[], Phones],
    refitter: Refitter,
    rng: np.random.Generator,
) -> list[Finding]:
    """The search starts again from two opposite diseases, far out in the prior."""
    report = result.publication.report
    if result.causes or not 0 < report["evidence"]["infections"] < _WEAK:
        return []
    curves = refitter.prepare(result.posterior.model).curves
    blocks = result.publication.layout.blocks
    far = _DISPERSION * rng.standard_normal(curves.size)
    # These are all but counted from the tables, and are the slowest to come back from far out.
    counted = [name for name, b in blocks.items() if b.quantity.habit or name == "false_onset_rate"]
    starts, at = np.array([far, -far]), list(curves.parameters_of(counted))
    starts[:, at] = result.posterior.standard[:, at].mean(axis=0)
    effort, refitter.effort = refitter.effort, LAPLACE
    try:
        modes = [_climb(start, new_phones(), result, refitter) for start in starts]
    finally:
        refitter.effort = effort
    for other in filter(None, modes):
        gain = other.report["evidence"]["log_evidence"] - report["evidence"]["log_evidence"]
        if gain > -_NEGLIGIBLE:
            key, _ = _apart(other, result)
            here, there = (each["summary"][key]["mean"] for each in (report, other.report))
            return [
                Finding(
                    "second_mode",
                    f"There are too few cases to choose between two explanations: in the other, "
                    f"{key} is {there:.3g} and not {here:.3g}.",
                    "Wait for more data, or narrow a prior with --prior.",
                    f"The posterior has a second mode, with a log Bayes factor of {gain:+.1f}.",
                )
            ]
    return []
