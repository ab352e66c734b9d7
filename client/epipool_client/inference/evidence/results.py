"""Test results. The outcome is a negative or a positive."""

import numpy as np

from epipool_client.inference.evidence import RAREST
from epipool_client.inference.logs import Logs
from epipool_models.curves import Curves, Floats

POSITIVE = 1


def chances(curves: Curves, kind: str) -> Floats:
    """`(uninfected and then each lag since onset, outcomes)`, for one kind of test."""
    test = curves.tests[kind]
    positive = np.append(1 - test.specificity, test.sensitivity)
    return np.column_stack([1 - positive, positive])


def expected_counts(
    curves: Curves, logs: Logs, kind: str, posterior: Floats
) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood if they were never infected.

    `posterior` is `(people, lags, outcomes)`, summed over their tests.
    """
    own, taken = logs.is_of_kind(kind), np.zeros((logs.people, 1, 2))
    np.add.at(taken[:, 0], (logs.test_taker[own], logs.events.test_positive[own]), 1)
    counts = np.concatenate([taken - posterior.sum(axis=1, keepdims=True), posterior], axis=1)
    return counts, taken[:, 0] @ np.log(np.maximum(chances(curves, kind)[0], RAREST))
