"""What phones tell each other, and how a reader recovers its own message from a daily payload."""

from typing import Any, NamedTuple

import numpy as np

from epipool_client.inference.jit import column, kernel, lanes, rows, total
from epipool_client.inference.logs import Integers, Logs
from epipool_models.curves import Floats

# Messages stay short of certainty, so that each can be divided out again.
MAX_FORWARD = 1 - 1e-9
MAX_RATIO = 1e12


class Inbox(NamedTuple):
    """The messages that a batch of logs has received.

    forward: for each contact, the chance that the stranger transmitted.
    backward: for each contact, the likelihood of the stranger's side if we transmitted, over that
        if we did not.
    pair_forward: `(pairs, steps)`, the chance that the partner first transmitted on each step.
    pair_backward: `(pairs, steps)`, the likelihood of the partner's side if we first transmitted
        on each step, over that if we never did.
    group_states: `(people, 2, steps, incubation steps * types)`, or empty: what each person's
        groups multiply their `plus` and `minus` weights by.
    group_rest: `(people, 2)`, or empty: the same for never being infected, and for a past one.
    """

    forward: Floats
    backward: Floats
    pair_forward: Floats
    pair_backward: Floats
    group_states: Floats = np.empty((0, 0, 0, 0))
    group_rest: Floats = np.empty((0, 0))

    @classmethod
    def silent(cls, logs: Logs) -> "Inbox":
        contacts, pairs = logs.events.contact_step.shape, logs.events.pair_weight.shape
        return cls(np.zeros(contacts), np.ones(contacts), np.zeros(pairs), np.ones(pairs))

    def part(self, logs: Logs, people: slice | Integers) -> "Inbox":
        contacts, pairs = logs.contacts_of(people), logs.pairs_of(people)
        return Inbox(
            self.forward[contacts],
            self.backward[contacts],
            self.pair_forward[pairs],
            self.pair_backward[pairs],
            *(part[people] if len(part) else part for part in self[4:]),
        )


class Sources(NamedTuple):
    """For each contact, the payload that it reads.

    infectious: `(payloads, lags * types + 1)` float32, rows of `Beliefs.infectious`.
    row: which of them.
    echo: the backward ratio that the publisher had read from this contact, to be divided out.
    """

    infectious: Any
    row: Integers
    echo: Floats


@kernel
def _forward(sources: Sources, weight: Integers, transmission: Floats, out: Floats) -> None:
    states = transmission.shape[1]
    for contact in rows(0, len(out)):
        belief, chance = sources.infectious[sources.row[contact]], transmission[weight[contact]]
        excess = column(sources.echo[contact] - 1)
        transmitting, everything = 0.0, np.float64(sources.infectious[sources.row[contact], states])
        for i in lanes(states):
            divided = belief[i] / (1 + excess * chance[i])
            transmitting += total(divided * chance[i])
            everything += total(divided)
        out[contact] = transmitting / everything


def forward_messages(sources: Sources, weight: Integers, transmission: Floats) -> Floats:
    """The chance that each publisher transmitted, on all evidence but the reader's own.

    These are equations 10 and 11 of Tang (2020), section 4.1.
    `transmission` is as in `Tables`, and `weight` gives each contact's row of it.
    """
    out = np.empty(len(weight))
    _forward(sources, weight, transmission, out)
    return np.minimum(out, MAX_FORWARD)


def backward_messages(day_ratio: Floats, day_hazard: Floats, echo: Floats) -> Floats:
    """Each reader's backward ratio, from the two numbers that a payload gives for its whole day.

    This is the OR cluster of Tang (2020), section 4.1.
    `echo` is the forward message that the publisher had read from that reader.
    """
    others = np.maximum(day_hazard + np.log1p(-echo), 0)
    ratio = day_ratio / (np.exp(-others) - day_ratio * np.expm1(-others))
    return np.asarray(np.clip(ratio, 1 / MAX_RATIO, MAX_RATIO))


def transmission_probability(forward: Floats, backward: Floats) -> Floats:
    """The posterior of one direction of one contact, from the two messages about it."""
    return forward * backward / (1 - forward + forward * backward)
