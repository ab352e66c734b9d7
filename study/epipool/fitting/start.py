"""Where a study's search for the mode begins: rough rates, counted from its tables.

From the priors' centre it takes twice the rounds, since a rate that is far out moves slowly. The
start changes the path, and not where it ends.
"""

from dataclasses import replace

import numpy as np

from epipool.records import Study
from epipool_client.inference.evidence.testing import DAYS_AFTER_POSITIVE
from epipool_models.families.model import Model

_DELAYS = ("on_day_0", "on_day_1", "on_day_2", "later")
_SOON = 5  # days after an onset, in which a test is taken to be for it


def with_start(model: Model, study: Study) -> Model:
    people, tests = study.people, study.tests
    if study.contacts is None or not len(study.contacts.time):
        return model
    days = np.nan_to_num(np.diff(people.followed)[:, 0], nan=np.ptp(study.contacts.time)).sum() + 1
    positive = np.full(len(people.ids), np.inf)
    np.minimum.at(positive, tests.person[tests.positive], tests.time[tests.positive])
    since_positive = tests.time - positive[tests.person]
    days_after = np.clip(study.contacts.time.max() - positive, 0, DAYS_AFTER_POSITIVE).sum()
    onset = np.floor(people.onset[:, 0])
    unconfirmed = np.isfinite(onset) & ~people.index_case
    unconfirmed[tests.person[tests.positive]] = False
    start = {"false_onset_rate": (unconfirmed.sum() + 1) / (2 * days)}

    lag = np.floor(tests.time) - onset[tests.person]
    soon, first = (lag >= 0) & (lag < _SOON), np.full(len(onset), np.inf)
    np.minimum.at(first, tests.person[soon], lag[soon])
    for day, name in enumerate(_DELAYS):
        waiting = np.sum((first >= day) & (first < _SOON))
        start[f"testing.{name}"] = (np.sum(first == day) + 0.5) / (waiting + 1)
    entered = float(model.parameters["logging.negatives"].at(0.0))
    for kind in model.layout.test_kinds:
        own = np.array(tests.kind) == kind
        routine = (np.sum(own & ~soon & ~tests.positive) + 1) / (days * entered)
        start[f"testing.{kind}.routine"] = routine
        again = np.sum(own & (since_positive > 0) & (since_positive <= DAYS_AFTER_POSITIVE))
        start[f"testing.{kind}.after_positive"] = (again + 0.5) / (
            days_after * entered + 0.5 / routine
        )
        tested = len(np.unique(tests.person[own & soon]))
        start[f"testing.{kind}.prompted"] = (tested + 0.5) / (np.isfinite(onset).sum() + 1)
    return replace(model, start={name: float(value) for name, value in start.items()})
