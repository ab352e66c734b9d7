"""The inner loops of one person's update: the cluster of Tang (2020), equation 8.

First exposure on step `e` means escaping everyone before `e`, less escaping them through `e` too.
So each state has two weights, `plus` and `minus`, both products over neighbours, and its belief
is their difference. A known partner's factor in them is `survival[side, e] + onward[state]`:
all their meetings are bundled into one cluster, as in section 5.1.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.jit import (
    at_least,
    column,
    helper,
    kernel,
    lanes,
    over_rows,
    rows,
    times_rows,
    total,
)
from epipool_client.inference.logs import Events, Integers
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats

# A factor is a sum of signed terms; rounding must not take it to zero, as it is divided out again.
SMALLEST_FACTOR = 1e-14


class Local(NamedTuple):
    """For each person, what their own evidence and the strangers' forward messages come to."""

    escape: Floats  # (people, steps + 1): the chance of no exposure before each step
    onset_weight: Floats  # (people, steps + incubation steps, with symptoms or without)
    exposure_weight: Floats
    never_weight: Floats
    past_weight: Floats
    carried: Floats


class Weights(NamedTuple):
    """One person's posterior: `plus - minus`, `never` and `past` sum to one."""

    plus: Floats  # (steps, incubation steps * types)
    minus: Floats
    never: float
    past: float
    normaliser: float
    survival: (
        Floats  # (partners, 2, steps + 1): that each has not transmitted before, or by, a step
    )
    onward: Floats  # (partners, steps, band): the mean backward ratio of later steps, less one


class Cavity(NamedTuple):
    """One person's `Weights`, less one partner's factor."""

    plus: Floats
    belief: Floats
    forced: Floats  # `plus`, summed for each step
    exposure: Floats  # `belief`, summed for each step; and last, the weight of no exposure
    alone: float  # the likelihood without that partner, over that with them


@helper
def band_width(tables: Tables) -> int:
    """The stretch of an onset vector, from `step * types` on, that matters on that step."""
    window = window_offset(tables) + len(tables.hazard)
    return max(window, tables.padding * tables.types + len(tables.state_prior))


@helper
def window_offset(tables: Tables) -> int:
    """Where in the band the onsets lie that are infectious on its step."""
    return (tables.padding - tables.last_lag) * tables.types


@helper
def _own_states(person: int, events: Events, tables: Tables, local: Local, inbox: Inbox) -> Floats:
    """Each state's prior, times the likelihood of onsets, tests and strangers' backward ratios."""
    steps, types = local.exposure_weight.shape[1], tables.types
    states, lags = len(tables.state_prior), len(tables.hazard)
    onsets = np.ones((steps + band_width(tables) // types, types))
    possible = onsets[tables.padding : tables.padding + local.onset_weight.shape[1]]
    for kind in range(types):
        possible[:, kind] = local.onset_weight[person, :, 2 * kind // types]
    vector = onsets.reshape(-1)
    own = np.empty((steps, states))
    contact, test = events.contact_start[person + 1] - 1, events.test_start[person + 1] - 1
    first_contact, offset = events.contact_start[person], window_offset(tables)
    # Going back in time, the vector gathers the evidence that follows each exposure step.
    for step in range(steps - 1, -1, -1):
        while test >= events.test_start[person] and events.test_step[test] > step:
            kind = events.test_kind[test]
            start = (events.test_step[test] - tables.test_last_lag[kind] + tables.padding) * types
            stop = min(start + tables.test_lags[kind] * types, len(vector))
            ratio = tables.test_ratio[kind, events.test_positive[test], max(-start, 0) :]
            covered = vector[max(start, 0) :]
            for i in lanes(max(stop - max(start, 0), 0)):
                covered[i] *= ratio[i]
            test -= 1
        row, reach = own[step], vector[(step + tables.padding) * types :]
        for i in lanes(states):
            row[i] = reach[i]
        last = contact
        while contact >= first_contact and events.contact_step[contact] == step:
            contact -= 1
        for met in rows(contact + 1, last + 1):
            window = vector[step * types + offset :]
            chance = tables.transmission[events.contact_weight[met]]
            excess = column(inbox.backward[met] - 1)
            for i in lanes(lags):
                window[i] *= times_rows(1 + excess * chance[i])
    for step in rows(0, steps):
        row, weight = own[step], column(local.exposure_weight[person, step])
        for i in lanes(states):
            row[i] *= weight * tables.state_prior[i]
        if len(local.carried):
            row *= local.carried[person, step]
    return own


@helper
def _onward(contact: Integers, backward: Floats, tables: Tables, out: Floats) -> None:
    steps, band = out.shape
    vector = np.zeros(steps * tables.types + band)
    for step in range(steps - 1, -1, -1):
        row, reach = out[step], vector[step * tables.types :]
        for i in lanes(band):
            row[i] = reach[i]
        if contact[step]:
            chance = tables.transmission[contact[step]]
            window, excess = reach[window_offset(tables) :], backward[step] - 1
            for i in lanes(len(chance)):
                window[i] += chance[i] * (excess - window[i])


@helper
def hear_partner(
    contact: Integers,
    level: Floats,
    forward: Floats,
    backward: Floats,
    tables: Tables,
    survival: Floats,
    onward: Floats,
) -> None:
    """Fill one partner's `survival` and `onward`. `level` is the survival if nothing is sent."""
    steps = len(contact)
    sent = np.zeros(steps + 1)
    sent[1:] = np.cumsum(forward[:steps])
    survival[0] = np.maximum(level - sent, SMALLEST_FACTOR)
    survival[1, :steps] = np.maximum(level[:steps] - sent[1:], SMALLEST_FACTOR)
    _onward(contact, backward, tables, onward)


@helper
def apply_partners(
    survival: Floats, onward: Floats, tables: Tables, plus: Floats, minus: Floats
) -> None:
    steps, states = plus.shape
    for step in rows(0, steps):
        before, through = plus[step], minus[step]
        for partner in range(len(survival)):
            ahead = onward[partner, step, tables.padding * tables.types :]
            so_far, after = column(survival[partner, 0, step]), column(survival[partner, 1, step])
            for i in lanes(states):
                before[i] *= at_least(so_far + ahead[i], SMALLEST_FACTOR)
                through[i] *= at_least(after + ahead[i], SMALLEST_FACTOR)


@helper
def normalised(
    plus: Floats, minus: Floats, never: float, past: float, survival: Floats, onward: Floats
) -> Weights:
    steps, states = plus.shape
    normaliser = never + past
    for step in rows(0, steps):
        before, through = plus[step], minus[step]
        for i in lanes(states):
            normaliser += over_rows(total(before[i] - through[i]))
    scale(plus, 1 / normaliser)
    scale(minus, 1 / normaliser)
    return Weights(plus, minus, never / normaliser, past / normaliser, normaliser, survival, onward)


@helper
def weigh(person: int, events: Events, tables: Tables, local: Local, inbox: Inbox) -> Weights:
    minus = _own_states(person, events, tables, local, inbox)
    steps, states = minus.shape
    first = events.pair_start[person]
    partners = events.pair_start[person + 1] - first
    survival, level = np.ones((partners, 2, steps + 1)), np.ones(steps + 1)
    onward = np.empty((partners, steps, band_width(tables)))
    never, past = (
        local.never_weight[person] * local.escape[person, steps],
        local.past_weight[person],
    )
    for partner in range(partners):
        pair = first + partner
        contact, forward = events.pair_weight[pair], inbox.pair_forward[pair]
        backward = inbox.pair_backward[pair]
        hear_partner(contact, level, forward, backward, tables, survival[partner], onward[partner])
        never *= survival[partner, 0, steps]
    plus, escape_after = np.empty((steps, states)), local.escape[person, 1:]
    for step in rows(0, steps):
        before, through = plus[step], minus[step]
        so_far, after = column(local.escape[person, step]), column(escape_after[step])
        for i in lanes(states):
            before[i] = through[i] * so_far
            through[i] *= after
    apply_partners(survival, onward, tables, plus, minus)
    if len(inbox.group_rest):
        multiply(plus, inbox.group_states[person, 0], plus)
        multiply(minus, inbox.group_states[person, 1], minus)
        never, past = never * inbox.group_rest[person, 0], past * inbox.group_rest[person, 1]
    return normalised(plus, minus, never, past, survival, onward)


# These three take contiguous arrays. Compiled, NumPy's own operators are several times slower.
@helper
def fill(values: Floats, value: float) -> None:
    flat = values.reshape(-1)
    for i in lanes(len(flat)):
        flat[i] = value


@helper
def scale(values: Floats, times: float) -> None:
    flat = values.reshape(-1)
    for i in lanes(len(flat)):
        flat[i] *= times


@helper
def multiply(first: Floats, second: Floats, out: Floats) -> None:
    a, b, product = first.reshape(-1), second.reshape(-1), out.reshape(-1)
    for i in lanes(len(product)):
        product[i] = a[i] * b[i]


@helper
def cavity(weights: Weights, partner: int, tables: Tables) -> Cavity:
    steps, states = weights.plus.shape
    plus, belief = np.empty((steps, states)), np.empty((steps, states))
    forced, exposure = np.empty(steps), np.empty(steps + 1)
    for step in rows(0, steps):
        ahead = weights.onward[partner, step, tables.padding * tables.types :]
        so_far = column(weights.survival[partner, 0, step])
        after = column(weights.survival[partner, 1, step])
        before, through = weights.plus[step], weights.minus[step]
        spared, newly = plus[step], belief[step]
        all_spared = all_newly = 0.0
        for i in lanes(states):
            first = at_least(so_far + ahead[i], SMALLEST_FACTOR)
            second = at_least(after + ahead[i], SMALLEST_FACTOR)
            inverse = 1 / (first * second)  # one division costs as much as all the rest
            unexposed = before[i] * second * inverse
            exposed = at_least(unexposed - through[i] * first * inverse, 0.0)
            spared[i], newly[i] = unexposed, exposed
            all_spared += total(unexposed)
            all_newly += total(exposed)
        forced[step], exposure[step] = all_spared, all_newly
    exposure[steps] = weights.past + weights.never / weights.survival[partner, 0, steps]
    return Cavity(plus, belief, forced, exposure, max(exposure.sum(), 1e-300))


@kernel
def weigh_first(events: Events, tables: Tables, local: Local, inbox: Inbox) -> Weights:
    return weigh(np.int64(0), events, tables, local, inbox)  # type: ignore[arg-type]
