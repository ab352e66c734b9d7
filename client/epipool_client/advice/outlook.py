"""One person's posterior, reduced to what their decisions depend on."""

from typing import NamedTuple

import numpy as np

from epipool_client.advice.courses import Courses, on_curve
from epipool_client.inference.beliefs import first_weights
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import SMALLEST_FACTOR, Weights
from epipool_client.inference.tables import Tables, make_tables
from epipool_models.curves import Floats


class Leads(NamedTuple):
    """Transmissions that may have happened, all in one direction.

    joint: `(leads, courses, 2)`, the chance of the transmission and the course, with symptoms and
        without.
    age: days since each meeting.
    """

    joint: Floats
    age: Integers


class Outlook(NamedTuple):
    belief: Floats  # (courses, types), summing to one
    infected: float  # the chance of ever having been
    infectees: Leads
    infectors: Leads


def by_symptoms(values: Floats) -> Floats:
    """Sum the last axis, of types, into the symptomatic and the asymptomatic."""
    types = values.shape[-1]
    return np.asarray(values.reshape(-1, types) @ np.repeat(np.eye(2), types // 2, axis=0)).reshape(
        *values.shape[:-1], 2
    )


def _on_courses(states: Floats, courses: Courses) -> Floats:
    """From `(steps, incubation days * types)` to `(steps, courses, types)`."""
    steps, count, types = len(states), len(courses.onset), courses.types
    row = np.arange(steps)[:, None] * count + courses.rows(steps)
    cell = row[..., None] * types + np.arange(types)
    summed = np.bincount(cell.ravel(), states.ravel(), steps * count * types)
    return summed.reshape(steps, count, types).astype(float, copy=False)


class _Past:
    """The last `days` of a log, over `(steps, courses, types)`."""

    def __init__(self, courses: Courses, weights: Weights, days: int) -> None:
        self.courses, self.weights = courses, weights
        steps = len(weights.plus)
        self.first = max(steps - days, 0)
        self.age = np.arange(steps)[::-1]
        self.exposed = _on_courses(np.maximum(weights.plus - weights.minus, 0), courses)
        lags = -self.age[:, None] - courses.onset
        self.hazard = on_curve(courses.hazard, courses.curves.shedding_first_step, lags)
        self.hazard[:, 0] = 0  # row 0 mixes onsets; those who met it are too late to trace

    def strangers(self, logs: Logs, inbox: Inbox) -> tuple[Leads, Leads]:
        recent = logs.events.contact_step >= self.first
        step = logs.events.contact_step[recent]
        weight = logs.weights[logs.events.contact_weight[recent], None, None]
        chance = -np.expm1(-weight * self.hazard[step])
        sent = chance * inbox.backward[recent, None, None]
        earlier = np.cumsum(self.exposed, axis=0) - self.exposed
        outward = by_symptoms(earlier[step] * sent / (1 - chance + sent))
        spared = by_symptoms(_on_courses(self.weights.plus, self.courses))
        inward = spared[step] * inbox.forward[recent, None, None]
        return Leads(outward, self.age[step]), Leads(inward, self.age[step])

    def partner(self, pair: int, logs: Logs, inbox: Inbox, tables: Tables) -> tuple[Leads, Leads]:
        """The first transmission each way, with the partner's factor divided out of the weights."""
        weights, weight = self.weights, logs.weights[logs.events.pair_weight[pair]]
        ahead = weights.onward[pair, :, tables.padding * tables.types :][:, : weights.plus.shape[1]]
        so_far, after = weights.survival[pair, :-1, None], weights.survival[pair, 1:, None]
        plus = weights.plus / np.maximum(so_far + ahead, SMALLEST_FACTOR)
        minus = weights.minus / np.maximum(after + ahead, SMALLEST_FACTOR)
        # The second term takes off the cases in which the partner had transmitted first.
        terms = (np.maximum(plus - minus, 0), plus * (so_far - 1) - minus * (after - 1))
        newly = np.stack([_on_courses(term, self.courses) for term in terms], axis=1)
        escape = np.exp(-weight[:, None, None] * self.hazard)
        waiting = np.zeros_like(newly)
        for step in range(1, len(weight)):
            waiting[step] = waiting[step - 1] * escape[step - 1] + newly[step - 1]
        met = self.first + np.flatnonzero(weight[self.first :])
        sent = waiting[met, 0] * inbox.pair_backward[pair, met, None, None] + waiting[met, 1]
        outward = by_symptoms(np.maximum(sent, 0) * (1 - escape[met]))
        inward = by_symptoms(_on_courses(plus * inbox.pair_forward[pair, :, None], self.courses))
        return Leads(outward, self.age[met]), Leads(inward[met], self.age[met])

    def one_infector(self, leads: Leads) -> Leads:
        """Where several may have transmitted on the day of exposure, they share the blame."""
        on_day = (self.age[:, None] == leads.age).astype(float)
        claimed = np.tensordot(on_day, leads.joint, 1)
        exposed = by_symptoms(self.exposed)
        share = np.divide(exposed, claimed, out=np.ones_like(exposed), where=claimed > exposed)
        return Leads(leads.joint * share[::-1][leads.age], leads.age)


def look_out(courses: Courses, logs: Logs, inbox: Inbox) -> Outlook:
    """`logs` holds one person. Meetings older than a whole infection are not followed up."""
    tables = make_tables(courses.curves, logs)
    weights = first_weights(logs, courses.curves, inbox, tables)
    past = _Past(courses, weights, courses.days)
    belief = past.exposed.sum(axis=0)
    infected = min(float(belief.sum() + weights.past), 1.0)
    belief[0, -1] += weights.never + weights.past
    found = [past.strangers(logs, inbox)]
    found += [past.partner(pair, logs, inbox, tables) for pair in range(len(inbox.pair_forward))]
    outward, inward = (
        Leads(*map(np.concatenate, zip(*parts, strict=True))) for parts in zip(*found, strict=True)
    )
    return Outlook(belief / belief.sum(), infected, outward, past.one_infector(inward))
