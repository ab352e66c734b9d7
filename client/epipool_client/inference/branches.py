"""The inner loops of a group: belief propagation in each branch, and the branches' mixture.

In a branch, one member was exposed before the others, or on the same step as those who come later
in the group; in the last branch, nobody was exposed. A group with only one branch has no such
condition, and is plain belief propagation. The order of exposure enters a pair's messages as a
`level`: the chance, for each of the reader's steps of exposure, that the sender's is in order.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.expectations import EdgeExpectations, trace_edge
from epipool_client.inference.jit import helper, kernel, lanes
from epipool_client.inference.logs import Events, Integers
from epipool_client.inference.messages import MAX_RATIO, Inbox
from epipool_client.inference.outgoing import tell_partner
from epipool_client.inference.recursions import (
    Local,
    apply_partners,
    band_width,
    cavity,
    fill,
    hear_partner,
    multiply,
    normalised,
    scale,
    weigh,
)
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats

LEVEL, FORWARD, BACKWARD = 0, 1, 2
NOBODY = ANY = -1


class Factors(NamedTuple):
    """For each member: either their weights from outside the group, or the group's message.

    states: `(members, 2, steps, incubation steps * types)`, for `plus` and `minus`.
    rest: `(members, 2)`, for never being infected and for a past infection.
    """

    states: Floats
    rest: Floats


class Branches(NamedTuple):
    """contact: `(members, members, steps)`, as indices into `Logs.weights`.
    first: for each branch, the member who was exposed first, or `NOBODY`.
    spreader: for each branch, 1 if that member is in the most infectious fifth, 0 if not, or `ANY`.
    messages: `(branches, reader, sender, LEVEL FORWARD BACKWARD, steps + 1)`.
    log_weight: of each branch, by the Bethe approximation.
    infected: `(branches, members)`, the chance of exposure on some step.
    """

    contact: Integers
    first: Integers
    spreader: Integers
    messages: Floats
    log_weight: Floats
    infected: Floats


@kernel
def weigh_all(events: Events, tables: Tables, local: Local, inbox: Inbox, out: Factors) -> None:
    for person in range(len(out.rest)):
        weights = weigh(person, events, tables, local, inbox)
        for side in range(2):
            source = (weights.minus if side else weights.plus).reshape(-1)
            target = out.states[person, side].reshape(-1)
            for i in lanes(len(source)):
                target[i] = source[i]
        out.rest[person, 0], out.rest[person, 1] = weights.never, weights.past


@helper
def _other(member: int, partner: int) -> int:
    return partner + (partner >= member)


@helper
def _put_in_order(member: int, other: int, first: int, exposure: Floats, message: Floats) -> None:
    """For a message between the first case and another member: neither infects an earlier one."""
    steps = message.shape[1] - 1
    tied = exposure[:steps] * (member + other - first > first)
    if member == first:
        message[LEVEL, 0] = 0
        message[LEVEL, 1:steps] = np.cumsum(exposure[: steps - 1])
        message[BACKWARD] = 1
    else:
        message[LEVEL, :steps] = np.cumsum(exposure[steps:0:-1])[::-1]
        message[FORWARD] = 0
    message[LEVEL, :steps] += tied


@helper
def _take_turn(
    member: int,
    branch: int,
    group: Branches,
    own: Factors,
    tables: Tables,
    damping: float,
    factors: Factors,
    alone: Floats,
    edges: EdgeExpectations,
) -> float:
    """Read the others' messages and send new ones. Returns the member's normaliser."""
    members, _, steps, states = own.states.shape
    messages, first = group.messages[branch], group.first[branch]
    survival = np.ones((members - 1, 2, steps + 1))
    onward = np.empty((members - 1, steps, band_width(tables)))
    rest, product = factors.rest[member], factors.states[member]
    rest[:] = member != first
    for partner in range(members - 1):
        other = _other(member, partner)
        heard, contact = messages[member, other], group.contact[member, other]
        level, forward, backward = heard[LEVEL], heard[FORWARD], heard[BACKWARD]
        hear_partner(contact, level, forward, backward, tables, survival[partner], onward[partner])
        rest[0] *= survival[partner, 0, steps]
    fill(product, 1.0)
    if member == first and group.spreader[branch] != ANY:
        product[:, :, 1 - group.spreader[branch] :: 2] = 0
    apply_partners(survival, onward, tables, product[0], product[1])
    plus, minus = np.empty((steps, states)), np.empty((steps, states))
    multiply(own.states[member, 0], product[0], plus)
    multiply(own.states[member, 1], product[1], minus)
    never, past = own.rest[member, 0] * rest[0], own.rest[member, 1] * rest[1]
    weights = normalised(plus, minus, never, past, survival, onward)
    if not weights.normaliser > 0:
        return 0.0
    group.infected[branch, member] = 1 - weights.never - weights.past

    fresh = np.ones((3, steps + 1))
    for partner in range(members - 1):
        other = _other(member, partner)
        heard, contact = messages[member, other], group.contact[member, other]
        without = cavity(weights, partner, tables)
        if len(edges.alone):
            row = (branch * members + member) * members + other
            trace_edge(
                weights,
                without,
                partner,
                contact,
                heard[FORWARD],
                heard[BACKWARD],
                tables,
                edges,
                row,
            )
        fresh[LEVEL], fresh[FORWARD] = 1, 0
        tell_partner(without, weights.past, contact, tables, fresh[FORWARD], fresh[BACKWARD])
        alone[other] = without.alone
        fresh[BACKWARD] = np.minimum(np.maximum(fresh[BACKWARD], 1 / MAX_RATIO), MAX_RATIO)
        if first in (member, other):
            _put_in_order(member, other, first, without.exposure / without.alone, fresh)
        messages[other, member] = damping * messages[other, member] + (1 - damping) * fresh
    return weights.normaliser


@kernel
def pass_messages(
    group: Branches,
    own: Factors,
    tables: Tables,
    passes: int,
    damping: float,
    edges: EdgeExpectations,
    out: Factors,
) -> None:
    """`out` starts at zero, and gets the group's message to each member.

    `edges` is empty, or has a row for each branch, member and other member, to fill in one pass.
    """
    members = len(own.rest)
    factors = Factors(np.empty_like(own.states), np.empty_like(own.rest))
    normalisers, alone, largest = np.empty(members), np.ones(members), -np.inf
    for branch in range(len(group.first)):
        first, log_weight = group.first[branch], 0.0
        for _ in range(passes):
            log_weight = 0.0
            for turn in range(members):
                member = (max(first, 0) + turn) % members
                if first == NOBODY and branch:
                    fill(factors.states[member], 0.0)
                    factors.rest[member], alone[:] = 1.0, 1.0
                    found = own.rest[member].sum()
                else:
                    found = _take_turn(
                        member, branch, group, own, tables, damping, factors, alone, edges
                    )
                normalisers[member] = found
                log_weight += np.log(found)
                # Each pair's normaliser comes from the one of the two who went first.
                for later in range(1, members - turn):
                    log_weight += np.log(alone[(member + later) % members])
        group.log_weight[branch] = log_weight if np.isfinite(log_weight) else -np.inf
        if not np.isfinite(log_weight):
            continue
        if log_weight > largest:
            _scale(out, np.exp(largest - log_weight))
            largest = log_weight
        for member in range(members):
            share = np.exp(log_weight - largest) / normalisers[member]
            _add(factors.states[member], share, out.states[member])
            _add(factors.rest[member], share, out.rest[member])
    _scale(out, 1 / np.exp(group.log_weight - largest).sum())


@helper
def _scale(factors: Factors, times: float) -> None:
    scale(factors.states, times)
    scale(factors.rest, times)


@helper
def _add(values: Floats, times: float, out: Floats) -> None:
    source, target = values.reshape(-1), out.reshape(-1)
    for i in lanes(len(target)):
        target[i] += times * source[i]
