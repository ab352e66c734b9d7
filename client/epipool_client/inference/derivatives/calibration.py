"""Each person's part of the pool's check of fit (docs/method.md)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epipool_client.inference.evidence.testing import PROMPTED_DAYS, days_since
from epipool_client.inference.logs import Logs
from epipool_client.inference.predictions import Predictions
from epipool_models.curves import Floats
from epipool_models.quadratic.calibration import CHANCES, DELAYS, DELAYS_END

# A judgement: an onset counts by half after contact that had this chance of infecting.
_HALF_COUNTED = 0.02


def tallies(logs: Logs, predicted: Predictions) -> Floats:
    """`(people, CALIBRATION)`. An onset is shared among the days of contact that preceded it."""
    chance, positives = predicted.positive, np.zeros((logs.people, len(CHANCES), 3))
    parts = np.column_stack([np.ones_like(chance), logs.events.test_positive, chance])
    np.add.at(positives, (logs.test_taker, np.searchsorted(CHANCES, chance, "right") - 1), parts)

    padded = np.pad(predicted.exposure, ((0, 0), (DELAYS_END - 1, 0)))
    shares = np.add.reduceat(sliding_window_view(padded, DELAYS_END, 1)[..., ::-1], DELAYS, axis=2)
    shares /= shares.sum(axis=2, keepdims=True) + _HALF_COUNTED
    due = predicted.report[:, None]
    onsets = [
        logs.observations.reported[:, None] @ shares,
        due @ shares,
        due * (1 - due) @ shares**2,
    ]
    return np.hstack([positives.swapaxes(1, 2).reshape(logs.people, -1), np.dstack(onsets)[:, 0]])


def excess_positives(logs: Logs, predicted: Predictions) -> Floats:
    """Observed less predicted, over the tests that follow no recent onset and no positive."""
    events, positive = logs.events, np.zeros((logs.people, logs.steps), dtype=np.int64)
    at = logs.test_taker, events.test_step
    np.maximum.at(positive, at, events.test_positive)
    unprompted = days_since(logs.observations.reported > 0) >= PROMPTED_DAYS
    unprompted &= days_since(positive, 1) >= logs.steps
    errors = (events.test_positive - predicted.positive) * unprompted[at]
    return np.bincount(at[0], errors, logs.people).astype(float)
