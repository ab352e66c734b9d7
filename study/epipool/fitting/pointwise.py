"""Each record's log-likelihood at each posterior draw, for cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epipool.exact.evidence import ExactLikelihood
from epipool.fitting.alignment import clusters_of
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Posterior
from epipool_server.refit.log_density import CurveMap


class PointwiseLikelihood(NamedTuple):
    """`at` takes the numbers of some draws to `(draws, records)`."""

    records: int
    names: Callable[[], Sequence[str]]
    at: Callable[[np.ndarray], Floats]
    method: str


def of_records(
    study: Study, evidence: ExactLikelihood, posterior: Posterior
) -> PointwiseLikelihood:
    """A row with a count gives that many records."""
    people = study.people

    def names() -> list[str]:
        return [
            name if count == 1 else f"{name} ({number + 1} of {count})"
            for name, count in zip(people.ids, people.counts.tolist(), strict=True)
            for number in range(count)
        ]

    def at(draws: np.ndarray) -> Floats:
        values = CurveMap(posterior.model, with_tail=True).evaluate(posterior.standard[draws])[1]
        distinct = evidence.pointwise(values).astype(np.float32)
        return np.asarray(distinct[:, np.repeat(evidence.record_of, people.counts)])

    return PointwiseLikelihood(int(people.counts.sum()), names, at, "exact")


def _clusters(study: Study) -> np.ndarray:
    """Households where contact joins nothing larger; otherwise each person alone."""
    cluster = clusters_of(study)
    return cluster if np.bincount(cluster).max() <= len(cluster) / 5 else np.arange(len(cluster))


def of_phones(
    study: Study, sent: Mapping[int, Likelihood], posterior: Posterior
) -> PointwiseLikelihood:
    _, first, cluster = np.unique(_clusters(study), return_index=True, return_inverse=True)

    def at(draws: np.ndarray) -> Floats:
        points = posterior.model.layout.coordinates(posterior.draws.values[draws])
        total = np.zeros((len(first), len(draws)))
        for person, likelihood in sent.items():
            total[cluster[person]] += likelihood(points)
        return total.T

    method = "the phones' quadratics, by " + ("person" if len(first) == len(cluster) else "cluster")
    return PointwiseLikelihood(
        len(first), lambda: [study.people.ids[row] for row in first], at, method
    )
