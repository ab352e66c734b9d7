"""One person's posterior, reduced to what their decisions depend on."""

import math
from typing import NamedTuple

import numpy as np

from epipool_client.advice.courses import Courses, on_curve
from epipool_client.inference.beliefs import escape_of, first_weights
from epipool_client.inference.groups import TransmissionMarginals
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
    weight: of each meeting, as a multiple of the hazard.
    person: a number that is the same for the meetings with one partner.
    message: the contact's, about this direction. From a partner, as if it were their only meeting.
    """

    joint: Floats
    age: Integers
    weight: Floats
    person: Integers
    message: Floats


class Outlook(NamedTuple):
    belief: Floats  # (courses, types), summing to one
    infected: float  # the chance of ever having been
    from_contact: Floats  # by days ago, the chance of having caught it at a logged meeting
    infectees: Leads
    infectors: Leads
    first_member: int = -1  # the `person` of the first of the groups' members; the rest count down


def by_symptoms(values: Floats) -> Floats:
    """Sum the last axis, of two or four types, into the symptomatic and the asymptomatic."""
    return values if values.shape[-1] == 2 else values[..., ::2] + values[..., 1::2]


class _Past:
    """What may have happened at a log's meetings. Arrays are `(steps, courses, types)`."""

    def __init__(self, courses: Courses, weights: Weights) -> None:
        self.curves, self.weights, steps = courses.curves, weights, len(weights.plus)
        self.shape = (steps, len(courses.onset), courses.types)
        row = np.arange(steps)[:, None] * len(courses.onset) + courses.rows(steps)
        self.cell = (row[..., None] * courses.types + np.arange(courses.types)).ravel()
        self.first = max(steps - courses.traced_days, 0)
        self.age = np.arange(steps)[::-1]
        self.exposed = self.on_courses(np.maximum(weights.plus - weights.minus, 0))
        lags = -self.age[:, None] - courses.onset
        self.hazard = on_curve(courses.hazard, courses.curves.shedding_first_step, lags)

    def on_courses(self, states: Floats) -> Floats:
        """From the inference's `(steps, incubation days * types)`."""
        summed = np.bincount(self.cell, states.ravel(), math.prod(self.shape))
        return summed.reshape(self.shape).astype(float, copy=False)

    def strangers(self, logs: Logs, inbox: Inbox) -> tuple[Leads, Leads]:
        recent = logs.events.contact_step >= self.first
        step = logs.events.contact_step[recent]
        weight = self.curves.doses(logs.weights)[logs.events.contact_weight[recent], None, None]
        chance = -np.expm1(-weight * self.hazard[step])
        sent = chance * inbox.backward[recent, None, None]
        earlier = np.cumsum(self.exposed, axis=0) - self.exposed
        outward = by_symptoms(earlier[step] * sent / (1 - chance + sent))
        spared = by_symptoms(self.on_courses(self.weights.plus))
        inward = spared[step] * inbox.forward[recent, None, None]
        meetings = self.age[step], weight[:, 0, 0], np.arange(len(step))
        return (
            Leads(outward, *meetings, inbox.backward[recent]),
            Leads(inward, *meetings, inbox.forward[recent]),
        )

    def partner(self, pair: int, logs: Logs, inbox: Inbox, tables: Tables) -> tuple[Leads, Leads]:
        """The first transmission each way, with the partner's factor divided out of the weights."""
        weights, weight = self.weights, tables.doses[logs.events.pair_weight[pair]]
        ahead = weights.onward[pair, :, tables.padding * tables.types :][:, : weights.plus.shape[1]]
        so_far, after = weights.survival[pair, :, :-1, None]
        plus = weights.plus / np.maximum(so_far + ahead, SMALLEST_FACTOR)
        minus = weights.minus / np.maximum(after + ahead, SMALLEST_FACTOR)
        # The second term takes off the cases in which the partner had transmitted first.
        terms = (np.maximum(plus - minus, 0), plus * (so_far - 1) - minus * (after - 1))
        newly = np.stack([self.on_courses(term) for term in terms], axis=1)
        escape = np.exp(-weight[:, None, None] * self.hazard)
        waiting = np.zeros_like(newly)
        for step in range(1, len(weight)):
            waiting[step] = waiting[step - 1] * escape[step - 1] + newly[step - 1]
        met = self.first + np.flatnonzero(weight[self.first :])
        sent = waiting[met, 0] * inbox.pair_backward[pair, met, None, None] + waiting[met, 1]
        outward = by_symptoms(np.maximum(sent, 0) * (1 - escape[met]))
        inward = by_symptoms(self.on_courses(plus * inbox.pair_forward[pair, :, None]))
        meetings = self.age[met], weight[met], np.full(len(met), -1 - pair)
        return (
            Leads(outward, *meetings, inbox.pair_backward[pair, met]),
            Leads(inward[met], *meetings, inbox.pair_forward[pair, met] / so_far[met, 0]),
        )

    def members(self, marginals: TransmissionMarginals, partners: int) -> tuple[Leads, Leads]:
        """A group gives each transmission's chance, which is shared out among the courses."""
        member, step = np.nonzero(marginals.weights[:, self.first :])
        step += self.first
        weight, chance, infecting, doses = (each[member, step] for each in marginals)
        weight = self.curves.doses(weight)
        earlier = np.cumsum(self.exposed, axis=0) - self.exposed
        sent = by_symptoms(earlier[step] * -np.expm1(-weight[:, None, None] * self.hazard[step]))
        expected = sent.sum(axis=(1, 2)) + 1e-300
        caught = by_symptoms(self.exposed)[step]
        caught *= (infecting / (caught.sum(axis=(1, 2)) + 1e-300))[:, None, None]
        meetings = self.age[step], weight, -1 - partners - member
        # How much the member's signs add to the chance that they caught it here.
        ratio = doses / expected
        return (
            Leads(sent * ratio[:, None, None], *meetings, ratio),
            Leads(caught, *meetings, chance),
        )

    def from_contact(self, logs: Logs) -> Floats:
        """Each step's chance of exposure, less the part that came from the environment alone."""
        escape = escape_of(logs, self.curves, np.zeros((1, logs.steps)))[0]
        odds = -np.diff(escape) / np.maximum(escape[1:], 1e-300)
        unlogged = self.weights.minus.sum(axis=1) * odds
        return np.asarray((self.exposed.sum(axis=(1, 2)) - unlogged).clip(0) * (escape[1:] > 0))

    def one_infector(self, leads: Leads) -> Leads:
        """Where several may have transmitted on the day of exposure, they share the blame."""
        on_day = (self.age[:, None] == leads.age).astype(float)
        claimed = np.tensordot(on_day, leads.joint, 1)
        exposed = by_symptoms(self.exposed)
        share = np.divide(exposed, claimed, out=np.ones_like(exposed), where=claimed > exposed)
        return leads._replace(joint=leads.joint * share[::-1][leads.age])


def look_out(
    courses: Courses, logs: Logs, inbox: Inbox, marginals: TransmissionMarginals | None = None
) -> Outlook:
    """`logs` holds one person."""
    tables = make_tables(courses.curves, logs)
    weights = first_weights(logs, courses.curves, inbox, tables)
    past = _Past(courses, weights)
    belief = past.exposed.sum(axis=0)
    infected = min(float(belief.sum() + weights.past), 1.0)
    belief[0, -1] += weights.never + weights.past
    found = [past.strangers(logs, inbox)]
    found += [past.partner(pair, logs, inbox, tables) for pair in range(len(inbox.pair_forward))]
    if marginals is not None:
        found.append(past.members(marginals, len(inbox.pair_forward)))
    outward, inward = (
        Leads(*map(np.concatenate, zip(*parts, strict=True))) for parts in zip(*found, strict=True)
    )
    from_contact = past.from_contact(logs)[::-1]
    return Outlook(
        belief / belief.sum(),
        infected,
        from_contact,
        outward,
        past.one_infector(inward),
        -1 - len(inbox.pair_forward),
    )
