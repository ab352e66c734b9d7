"""Whether a result came from a laboratory, which enters it whatever it is.

That says nothing more of the person. But a laboratory's share of the negatives, beside its share of
the positives, shows how many other negatives are never entered.
"""

import numpy as np

from epipool_client.inference.evidence import RAREST, testing
from epipool_client.inference.logs import Logs
from epipool_models.curves import Curves, Floats


def kinds_of(curves: Curves) -> list[str]:
    return [kind for kind in testing.kinds_of(curves) if curves.tests[kind].laboratory > 1e-9]


def chances(curves: Curves, kind: str) -> Floats:
    """`(negative or positive, from its owner or a laboratory)`, for a result that was entered."""
    share = curves.tests[kind].laboratory / np.array([testing.negatives_entered(curves, kind), 1])
    return np.column_stack([1 - share, share])


def expected_counts(curves: Curves, logs: Logs, kind: str) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood."""
    events, taker, counts = logs.events, logs.test_taker, np.zeros((logs.people, 2, 2))
    counted = logs.is_of_kind(kind) & (logs.observations.testing[taker, events.test_step] > 0)
    np.add.at(counts, (taker, events.test_positive, events.test_laboratory), counted)
    return counts, np.sum(counts * np.log(np.maximum(chances(curves, kind), RAREST)), axis=(1, 2))
