"""A group's other members as logs, and a phone's own weights as the story that it tells them.

Onsets and results travel as they are. All else that a phone knows (strangers, partners, other
groups and expired days) is a hazard for each day, and a factor by exposure times one by onset.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epipool_client.beliefs.own_log import CARRIED_TYPES, InferenceContext, log_of_signs
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.formats.bulletins import (
    BY_EXPOSURE,
    BY_ONSET,
    DAYS_AHEAD,
    GENERIC_TEST,
    HAZARD,
    ONSET,
    SEATS,
    STORY_COLUMNS,
    Bulletin,
    Dependant,
    Sign,
)
from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.generic_test import GENERIC
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import Weights
from epipool_client.inference.tables import make_tables
from epipool_client.log.state import Member, Onset, Records, Test
from epipool_models.curves import Floats

# Judgements, checked by `python -m validation replay`.
_USUAL_DAYS = 7  # after a member's last bulletin, their days are like this many before it
_FITTING_PASSES = 6
_TINY = 1e-300


def table_of(member: Member, days: range) -> Floats:
    """For each day, the story and then the contact with each seat; NaN where nothing was told."""
    held = np.frombuffer(member.table, "<f2").reshape(-1, STORY_COLUMNS + SEATS)
    rows = np.array(days, dtype=int) - member.table_from
    known = (rows >= 0) & (rows < len(held))
    table = np.full((len(days), held.shape[1]), np.nan)
    table[known] = held[rows[known]]
    return table


def take_in(member: Member, bulletin: Bulletin, first_day: int) -> None:
    """Days that it no longer covers stay as they were last told."""
    days = range(first_day, max(bulletin.day + DAYS_AHEAD + 1, first_day))
    table = table_of(member, days)
    story, met = bulletin.story[max(len(bulletin.story) - len(days), 0) :], bulletin.met
    table[len(days) - len(story) :, :STORY_COLUMNS] = story
    told = table[: max(len(days) - DAYS_AHEAD, 0)][-len(met) :]
    told[:, STORY_COLUMNS:] = met[len(met) - len(told) :]
    member.table_from, member.table = first_day, table.astype("<f2").tobytes()
    covered_from = bulletin.day + DAYS_AHEAD + 1 - len(bulletin.story)
    older = [sign for sign in member.signs if first_day <= sign.day < covered_from]
    member.signs, member.dependants = [*older, *bulletin.signs], list(bulletin.dependants)
    member.last_heard = bulletin.day, bulletin.revision
    member.started, member.past = bulletin.started, bulletin.past
    member.keys.update(bulletin.keys)


def signs_of(
    records: Records, who: dict[str | None, int], shared: SharedCurves, context: InferenceContext
) -> list[Sign]:
    """The onsets and results of the owner and their dependants, by each one's number."""
    places = {kind: place for place, kind in enumerate(shared.curves.tests, ONSET + 1)}
    places[GENERIC] = GENERIC_TEST
    found = []
    for entry in records.entries.values():
        if isinstance(entry, Onset) and entry.who in who:
            found.append(Sign(who[entry.who], entry.day, ONSET, True))
        elif isinstance(entry, Test) and entry.who in who:
            kind = context.kind_of(entry.kind, shared.curves)
            if kind is not None:
                found.append(Sign(who[entry.who], entry.day, places[kind], entry.positive))
    return found


def entries_of(signs: Iterable[Sign], who: int, shared: SharedCurves) -> list[Onset | Test]:
    kinds = dict(enumerate(shared.curves.tests, ONSET + 1))
    return [
        Onset(0, day) if kind == ONSET else Test(0, day, kinds.get(kind, GENERIC), positive)
        for whose, day, kind, positive in signs
        if whose == who
    ]


def _watched_until(member: Member) -> int:
    """Silence means no symptoms only for as long as a working phone may stay silent."""
    return member.last_heard[0] + DAYS_AHEAD


def dependant_log(
    dependant: Dependant,
    host: Member,
    first_day: int,
    shared: SharedCurves,
    context: InferenceContext,
) -> Log:
    since = dependant.watched_from
    watched = range(0) if since is None else range(since, _watched_until(host) + 1)
    entries = entries_of(host.signs, dependant.number, shared)
    return log_of_signs(entries, host.started, watched, first_day, shared, context, logs=False)


def _plain_log(
    member: Member, first_day: int, shared: SharedCurves, context: InferenceContext
) -> Log:
    watched = range(member.started, _watched_until(member) + 1)
    entries = entries_of(member.signs, 0, shared)
    return log_of_signs(entries, member.started, watched, first_day, shared, context)


def _onset_rows(steps: int, last: int, shared: SharedCurves) -> np.ndarray:
    """For each state, its step of onset. All that are too late to have mattered share the last."""
    return np.minimum(
        np.add.outer(np.arange(steps), np.arange(len(shared.curves.incubation))), last
    )


def _with_hazard(log: Log, hazard: Floats) -> Log:
    return replace(log, imposed=1 - (1 - np.asarray(log.imposed)) * np.exp(-hazard))


def member_log(
    member: Member, first_day: int, shared: SharedCurves, context: InferenceContext
) -> Log:
    log = _plain_log(member, first_day, shared, context)
    told = max(member.last_heard[0] + 1 - first_day, 0)
    story = table_of(member, range(first_day, first_day + max(told + DAYS_AHEAD, log.steps)))
    hazard = np.nan_to_num(np.exp(story[:, HAZARD]))
    hazard[told:] = np.median(hazard[:told][-_USUAL_DAYS:]) if told else 0
    factors = np.exp(np.nan_to_num(story))
    by_onset = factors[:, BY_ONSET][:, :: CARRIED_TYPES // shared.types]
    by_state = by_onset[_onset_rows(log.steps, told + DAYS_AHEAD - 1, shared)]
    return replace(
        _with_hazard(log, hazard[: log.steps]),
        carried=factors[: log.steps, BY_EXPOSURE, None, None] * by_state,
        past_weight=np.exp(member.past),
    )


def weights_of(log: Log, shared: SharedCurves) -> Weights:
    """Of a log with no contacts."""
    logs = Logs.of([log])
    return first_weights(logs, shared.curves, Inbox.silent(logs), make_tables(shared.curves, logs))


def story_of(
    own: Weights, told: Member, first_day: int, shared: SharedCurves, context: InferenceContext
) -> tuple[Floats, float]:
    """The story, on the grid and `DAYS_AHEAD` more days, and `past`, that take `told` to `own`.

    Where the two factors cannot match every state, they match each day's and each onset's total.
    """
    log = _plain_log(told, first_day, shared, context)

    def escape(weights: Weights) -> Floats:
        return np.asarray((weights.minus.sum(axis=1) + _TINY) / (weights.plus.sum(axis=1) + _TINY))

    hazard = np.clip(np.log(escape(weights_of(log, shared)) / escape(own)), 1e-26, 30)
    plain, never = weights_of(_with_hazard(log, hazard), shared), max(own.never, 1e-100)
    shape, rows = (log.steps, -1, shared.types), log.steps + DAYS_AHEAD
    target, model = (own.plus / never).reshape(shape), (plain.plus / plain.never).reshape(shape)
    onset = _onset_rows(log.steps, rows - 1, shared)
    cell = (onset[..., None] * shared.types + np.arange(shared.types)).ravel()

    def by_onset_sums(values: Floats) -> Floats:
        sums = np.bincount(cell, values.ravel(), rows * shared.types).astype(float)
        return np.asarray(sums.reshape(rows, -1) + _TINY)

    by_exposure = np.ones((log.steps, 1, 1))
    for _ in range(_FITTING_PASSES):
        by_onset = by_onset_sums(target) / by_onset_sums(model * by_exposure)
        sums = [each.sum(axis=(1, 2), keepdims=True) for each in (target, model * by_onset[onset])]
        by_exposure = (sums[0] + _TINY) / (sums[1] + _TINY)
    story = np.zeros((rows, STORY_COLUMNS))
    story[: log.steps, HAZARD] = np.log(hazard)
    story[: log.steps, BY_EXPOSURE] = np.log(by_exposure.ravel())
    story[:, BY_ONSET] = np.log(by_onset).repeat(CARRIED_TYPES // shared.types, axis=1)
    return story, float(np.log(max(own.past / never, _TINY)))


def met_by(member: Member, days: range) -> Floats:
    """`(days, SEATS)`: their contact with each member, carried on after their last bulletin."""
    met = table_of(member, days)[:, STORY_COLUMNS:]
    told = max(member.last_heard[0] - days.start, 0)  # their last day was not yet over
    usual = np.nan_to_num(met[:told][-_USUAL_DAYS:]).mean(axis=0) if told else np.zeros(SEATS)
    met[told : told + DAYS_AHEAD + 1] = np.fmax(met[told : told + DAYS_AHEAD + 1], usual)
    return met
