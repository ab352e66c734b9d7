"""Forgetting old days, while keeping what they said.

Contacts and keys go after `keep_days`, and leave their last messages behind as factors on the grid
of exposure days. An exposure day leaves the grid once it can explain nothing that is still to come.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph, build_graph, sightings_of
from epipool_client.beliefs.own_log import (
    CARRIED_TYPES,
    InferenceContext,
    carried_factors,
    stored_factors,
)
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.formats.letters import LETTER_DAYS
from epipool_client.inference.beliefs import state_belief
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.log.state import Memory, Onset, Records, Sighting
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

# Factors multiply for months; these keep them, and sums of them, inside float64.
_LEAST_FACTOR, _MOST_FACTOR = 1e-60, 1e60
# Immunity lapses as of this long ago, so that keeping contacts for longer does not prolong it.
_RECENT_DAYS = 14
# A judgement: while it protects, an infection stops nine in ten of those that would follow.
_SECOND_CHANCE = 0.1

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Retention:
    """An infection protects for `immunity_days` after its exposure; None is wholly and for life."""

    keep_days: int
    immunity_days: int | None

    def __post_init__(self) -> None:
        for name, days in vars(self).items():
            if (name, days) != ("immunity_days", None) and days not in range(1, 1001):
                raise ValueError(f"{name} is a whole number from 1 to 1000, got {days!r}")

    def recent_from(self, today: int) -> int:
        """The grid of exposure days holds the days from this one on, and `reach` before them."""
        lapses = self.immunity_days is not None
        return today - (min(self.keep_days, _RECENT_DAYS) if lapses else self.keep_days)

    def first_day(self, today: int, layout: Layout) -> int:
        return self.recent_from(today) - self.reach(layout)

    def reach(self, layout: Layout) -> int:
        spans = [layout.shedding]
        if self.immunity_days is None:
            spans += [span for _, span in layout.tests]
        course = layout.incubation_steps + max(span.first_step + span.steps for span in spans)
        return max(course, self.immunity_days or 0)

    @property
    def second_chance(self) -> float:
        return 0.0 if self.immunity_days is None else _SECOND_CHANCE

    def longest_test(self, layout: Layout) -> float:
        """A test that outlasts immunity would take an old infection for a new one."""
        return math.inf if self.immunity_days is None else self.reach(layout)


def _since(by_day: dict[int, _Value], first_day: int) -> dict[int, _Value]:
    return {day: value for day, value in by_day.items() if day >= first_day}


def drop_contacts(records: Records, kept_from: int) -> None:
    """Erase the sightings and keys of earlier days, and all that was heard or said of them."""
    mail = records.mail
    old = [sighting for sighting in records.sightings if sighting.day < kept_from]
    bundled = {name: each for name, each in mail.known.items() if each.last_heard}
    for number, name in sightings_of(bundled, old).items():
        sighting, weights = records.entries[number], bundled[name].weights
        assert isinstance(sighting, Sighting)
        weights[sighting.day] = weights.get(sighting.day, 0.0) + sighting.weight
    for sighting in old:
        del records.entries[sighting.id]
        mail.owners.pop(sighting.id, None)
    records.identity.keys = _since(records.identity.keys, kept_from)
    records.identity.cells = _since(records.identity.cells, kept_from)
    mail.heard = _since(mail.heard, kept_from)
    mail.published = _since(mail.published, kept_from)
    # A key of the day before can still match, by drift; a letter's place is a day before that.
    mail.read_before = _since(mail.read_before, kept_from - 1)
    mail.outbox = {key: each for key, each in mail.outbox.items() if each.day >= kept_from - 1}
    keys = set(mail.owners.values())
    groups = ([key for key in group if key in keys] for group in mail.same_person)
    mail.same_person = [group for group in groups if len(group) > 1]
    for known in mail.known.values():
        known.keys = _since(known.keys, kept_from - 1)
    for chunks in (each.chunks for own in (mail.partners, mail.groups) for each in own.values()):
        for at in [at for at, (day, _) in chunks.items() if day < kept_from - LETTER_DAYS]:
            del chunks[at]
    records.memory.kept_from = kept_from


def _backward_factors(graph: LocalGraph, count: int) -> Floats:
    """What the first `count` contacts' backward messages do to each state.

    It is taken on a log with nothing else in it, so that no state is ruled out: the user may yet
    correct a test, or report symptoms of some days ago.
    """
    curves, steps = graph.shared.curves, graph.log.steps
    even = replace(curves, incubation=np.ones_like(curves.incubation), asymptomatic_share=0.5)
    contact_steps = graph.logs.events.contact_step[:count]
    logs = Logs.of([Log(steps, contact_steps, graph.weights[:count], watched=0.0, imposed=1e-3)])
    silent = Inbox.silent(logs)
    odds = []
    for inbox in (silent._replace(backward=graph.inbox.backward[:count]), silent):
        states, never, _ = state_belief(logs, even, inbox)
        odds.append(states / max(never, 1e-300))
    return np.asarray(odds[0] / odds[1])


def _store(records: Records, carried: Floats) -> None:
    memory = records.memory
    memory.incubation_steps = carried.shape[1]
    factors = np.clip(carried, _LEAST_FACTOR, _MOST_FACTOR)
    memory.carried = factors.astype("<f8").tobytes()


def _held(records: Records, shared: SharedCurves, until: int) -> Floats:
    """The carried factors, with a row for at least each day before `until`."""
    memory = records.memory
    steps = max(until - memory.first_day, len(stored_factors(memory)))
    return carried_factors(memory, steps, len(shared.curves.incubation), CARRIED_TYPES)


def _freeze_contacts(records: Records, graph: LocalGraph, kept_from: int) -> None:
    memory, steps = records.memory, kept_from - graph.first_day
    drop_contacts(records, kept_from)
    if steps <= 0:
        return  # they left the grid before they expired
    count = sum(contact.day < kept_from for contact in graph.contacts)
    spared = np.ones(steps)
    spared[: len(memory.imposed)] -= memory.imposed
    np.multiply.at(spared, graph.logs.events.contact_step[:count], 1 - graph.inbox.forward[:count])
    memory.imposed = np.minimum(1 - spared, 1 - 1e-12).tolist()

    carried, factors = _held(records, graph.shared, kept_from), _backward_factors(graph, count)
    carried[:steps] *= np.repeat(factors[:steps], CARRIED_TYPES // graph.shared.types, axis=-1)
    _store(records, carried)


def _drop_results(records: Records, before: int, illness_days: int) -> None:
    """Erase earlier tests and onsets, with the later reports that may be of the same illness."""
    onsets = [entry for entry in records.entries.values() if isinstance(entry, Onset)]
    gone = {
        onset.who: onset.day for onset in sorted(onsets, key=lambda e: e.day) if onset.day < before
    }
    records.entries = {
        number: entry
        for number, entry in records.entries.items()
        if entry.day >= before
        if not (
            isinstance(entry, Onset) and entry.day <= gone.get(entry.who, -math.inf) + illness_days
        )
    }


def _shorten_grid(
    records: Records, shared: SharedCurves, context: InferenceContext, days: range, lapses: bool
) -> None:
    """`days` are those that stay on the grid, up to the recent ones."""
    memory, count = records.memory, days.start - records.memory.first_day
    # Recent days may yet change, and cannot touch the days that leave.
    frozen = replace(context, today=days.stop - 1, elapsed=1.0)
    graph = build_graph(records, shared, frozen)
    before = graph.posterior
    leaving = np.maximum(before.plus[:count] - before.minus[:count], 0).sum() + before.past
    odds = min(leaving / max(before.never, 1e-300), _MOST_FACTOR)
    carried = _held(records, shared, days.stop)[count:]

    _drop_results(records, min(days.start, memory.kept_from), context.illness_days)
    for partner in records.mail.partners.values():
        partner.weights = _since(partner.weights, days.start)
        partner.heard = _since(partner.heard, days.start)
        partner.told = _since(partner.told, days.start)
    for group in records.mail.groups.values():
        group.members = {
            s: each for s, each in group.members.items() if each.last_heard[0] >= days.start
        }
        for member in (*group.members.values(), group.told):
            member.weights = _since(member.weights, days.start)
            member.signs = [sign for sign in member.signs if sign.day >= days.start]
    memory.first_day, memory.imposed = days.start, memory.imposed[count:]

    if lapses:
        # Those people are susceptible again on the recent days, like the never infected.
        carried[: len(days)] /= 1 + odds
        _store(records, carried)
        memory.past_weight = 0.0
        if graph.second_odds.any():
            # A second infection keeps its odds, though the days of the first have left.
            left = build_graph(records, shared, frozen).second_odds
            carried[: len(days)] *= ((1 + graph.second_odds[count:]) / (1 + left))[:, None, None]
            _store(records, carried)
    else:
        _store(records, carried)
        memory.past_weight = 1.0
        after = build_graph(records, shared, frozen).posterior
        memory.past_weight = odds * after.never / after.past


def is_due(memory: Memory, retention: Retention, layout: Layout, today: int) -> bool:
    return (
        today - retention.keep_days > memory.kept_from
        or retention.first_day(today, layout) > memory.first_day
    )


def forget(
    records: Records,
    graph: LocalGraph,
    context: InferenceContext,
    retention: Retention,
    layout: Layout,
    today: int,
) -> None:
    """Move the log on to `today`. `graph` is of the records as they stand."""
    if (kept_from := today - retention.keep_days) > records.memory.kept_from:
        _freeze_contacts(records, graph, kept_from)
    days = range(retention.first_day(today, layout), retention.recent_from(today))
    if days.start > records.memory.first_day:
        _shorten_grid(records, graph.shared, context, days, retention.immunity_days is not None)
