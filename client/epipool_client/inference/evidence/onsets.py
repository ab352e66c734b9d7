"""Reports of symptoms. On each step that is watched, the outcome is silence or a report."""

import numpy as np

from epipool_client.inference.evidence import RAREST
from epipool_client.inference.logs import Observations
from epipool_models.curves import Curves, Floats

SILENCE, REPORT = 0, 1

# A judgement: another illness that passes to a housemate does so within this many days.
_SPREAD_DAYS = 6


def chances(curves: Curves) -> Floats:
    """`(at home, states, outcomes)`. The states are any other step, and that of a true onset.

    At home either nobody has had another illness, or someone has on each of the last few days.
    """
    silence = (1 - curves.false_onset_rate) * np.outer(
        [1, 1 - curves.false_onset_spread], [1, 1 - curves.logged_onsets]
    )
    return np.stack([silence, 1 - silence], axis=-1)


def _by_step(curves: Curves, seen: Observations) -> tuple[Floats, Floats, Floats]:
    """Each step's mixture of the two `chances`, its share of each outcome, and their ratio."""
    table, outcomes = chances(curves), np.stack([seen.watched - seen.reported, seen.reported], -1)
    mixed = table[0] + seen.ill_at_home[..., None, None] * (table[1] - table[0])
    return mixed, outcomes, mixed[..., 1, :] / np.maximum(mixed[..., 0, :], RAREST)


def by_onset(curves: Curves, seen: Observations) -> Floats:
    """`(people, steps)`: the likelihood of a true onset on that step, over that of none."""
    _, outcomes, ratio = _by_step(curves, seen)
    return np.asarray(1 - seen.watched + np.vecdot(outcomes, ratio))


def expected_counts(curves: Curves, seen: Observations, posterior: Floats) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood if they were never infected.

    `posterior` is each step's chance of a true onset.
    """
    mixed, outcomes, ratio = _by_step(curves, seen)
    mixed, weight = np.maximum(mixed, 1e-300), np.maximum(by_onset(curves, seen), 1e-300)
    true = (posterior / weight)[..., None] * outcomes * ratio
    over_chance = (np.stack([outcomes - true, true], axis=2) / mixed).reshape(*weight.shape, -1)
    at_home = np.stack([1 - seen.ill_at_home, seen.ill_at_home], axis=1)
    counts = (at_home @ over_chance).reshape(-1, 2, 2, 2) * chances(curves)
    return counts, np.sum(outcomes * np.log(np.maximum(mixed[..., 0, :], RAREST)), axis=(1, 2))


def ill_at_home(reported: Floats, posterior: Floats) -> Floats:
    """`(members, steps)`: the others' expected false onsets a day, over the last few days.

    `posterior` is each member's chance of a true onset on each step.
    """
    window = (reported > 0) & (reported < 1)  # one report, which is on any of these steps
    pooled = np.vecdot(posterior, window) / np.maximum(np.vecdot(reported, window), RAREST)
    false = reported * np.clip(1 - np.where(window, pooled[:, None], posterior), 0, 1)
    so_far = np.pad((false.sum(axis=0) - false).cumsum(axis=1), ((0, 0), (_SPREAD_DAYS + 1, 0)))
    recent = so_far[:, _SPREAD_DAYS:-1] - so_far[:, : -_SPREAD_DAYS - 1]
    return np.asarray(np.clip(recent / _SPREAD_DAYS, 0, 1))
