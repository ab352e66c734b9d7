"""Reports of symptoms. On each step that is watched, the outcome is silence or a report."""

import numpy as np

from epipool_client.inference.evidence import RAREST
from epipool_client.inference.logs import Observations
from epipool_models.curves import Curves, Floats

SILENCE, REPORT = 0, 1

# A judgement: another illness that passes to a housemate does so within this many days.
_SPREAD_DAYS = 6


def chances(curves: Curves) -> Floats:
    """`(asked, at home, states, outcomes)`. The states are any other step, and a true onset's.

    Someone who is asked reports every illness. At home either nobody has had another illness, or
    someone has on each of the last few days.
    """
    unlogged = 1 - curves.logged_onsets
    no_other = (1 - curves.false_onset_rate) * np.array([1, 1 - curves.false_onset_spread])
    if_asked = np.abs(no_other) ** (1 / max(curves.logged_onsets, RAREST))
    silence = np.array([np.outer(no_other, [1, unlogged]), np.outer(if_asked, [1, 0])])
    return np.stack([silence, 1 - silence], axis=-1)


def _mixture(seen: Observations) -> Floats:
    """`(people, steps, 4)`: each step's share of the four tables of `chances`."""
    asked, at_home = seen.asked, seen.ill_at_home
    both = asked * at_home
    return np.stack([1 - asked - at_home + both, at_home - both, asked - both, both], axis=-1)


def by_step(curves: Curves, seen: Observations) -> Floats:
    """`(people, steps, states, outcomes)`: the `chances` that apply."""
    return (_mixture(seen) @ chances(curves).reshape(4, 4)).reshape(*seen.asked.shape, 2, 2)


def _ratios(curves: Curves, seen: Observations) -> tuple[Floats, Floats, Floats]:
    """Each step's chances, its share of each outcome, and their likelihood ratios."""
    mixed = by_step(curves, seen)
    outcomes = np.stack([seen.watched - seen.reported, seen.reported], -1)
    return mixed, outcomes, mixed[..., 1, :] / np.maximum(mixed[..., 0, :], RAREST)


def by_onset(curves: Curves, seen: Observations) -> Floats:
    """`(people, steps)`: the likelihood of a true onset on that step, over that of none."""
    _, outcomes, ratio = _ratios(curves, seen)
    return np.asarray(1 - seen.watched + np.vecdot(outcomes, ratio))


def expected_counts(curves: Curves, seen: Observations, posterior: Floats) -> tuple[Floats, Floats]:
    """Each person's count of each cell, and their log-likelihood if they were never infected.

    `posterior` is each step's chance of a true onset.
    """
    mixed, outcomes, ratio = _ratios(curves, seen)
    mixed, weight = np.maximum(mixed, 1e-300), np.maximum(by_onset(curves, seen), 1e-300)
    true = (posterior / weight)[..., None] * outcomes * ratio
    over_chance = (np.stack([outcomes - true, true], axis=2) / mixed).reshape(*weight.shape, -1)
    counts = (_mixture(seen).swapaxes(1, 2) @ over_chance).reshape(-1, 2, 2, 2, 2) * chances(curves)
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
