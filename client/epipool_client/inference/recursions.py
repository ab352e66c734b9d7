"""The inner loops of one person's update.

First exposure on step `e` means escaping everyone before `e`, less escaping them through `e` too.
So each state has two weights, `plus` and `minus`, both products over neighbours, and its belief
is their difference. A known partner's factor in them is `survival[cut-off] + onward[state]`.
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
from epipool_client.inference.logs import Events
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats

# A factor is a sum of signed terms; rounding must not take it to zero, as it is divided out again.
SMALLEST_FACTOR = 1e-14


class Local(NamedTuple):
    """For each person, what their own evidence and the strangers' forward messages come to."""

    escape: Floats  # (people, steps + 1): the chance of no exposure before each step
    onset_weight: Floats  # (people, steps + 1), if symptomatic; the last is for all later onsets
    asymptomatic_weight: Floats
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
    survival: Floats  # (partners, steps + 1): the chance that each has not yet transmitted
    onward: Floats  # (partners, steps, band): the mean backward ratio of later steps, less one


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
    onsets = np.empty((steps + band_width(tables) // types, types))
    for kind in range(types // 2):
        onsets[:, kind] = local.onset_weight[person, steps]
        onsets[tables.padding : tables.padding + steps, kind] = local.onset_weight[person, :steps]
        onsets[:, types // 2 + kind] = local.asymptomatic_weight[person]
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
def _onward(pair: int, events: Events, tables: Tables, inbox: Inbox, out: Floats) -> None:
    steps, band = out.shape
    vector = np.zeros(steps * tables.types + band)
    for step in range(steps - 1, -1, -1):
        row, reach = out[step], vector[step * tables.types :]
        for i in lanes(band):
            row[i] = reach[i]
        if events.pair_weight[pair, step]:
            chance = tables.transmission[events.pair_weight[pair, step]]
            window, excess = reach[window_offset(tables) :], inbox.pair_backward[pair, step] - 1
            for i in lanes(len(chance)):
                window[i] += chance[i] * (excess - window[i])


@helper
def weigh(person: int, events: Events, tables: Tables, local: Local, inbox: Inbox) -> Weights:
    minus = _own_states(person, events, tables, local, inbox)
    steps, states = minus.shape
    first = events.pair_start[person]
    partners = events.pair_start[person + 1] - first
    survival = np.ones((partners, steps + 1))
    onward = np.empty((partners, steps, band_width(tables)))
    never = local.never_weight[person] * local.escape[person, steps]
    for partner in range(partners):
        _onward(first + partner, events, tables, inbox, onward[partner])
        for step in range(steps):
            left = survival[partner, step] - inbox.pair_forward[first + partner, step]
            survival[partner, step + 1] = max(left, SMALLEST_FACTOR)
        never *= survival[partner, steps]
    plus = np.empty((steps, states))
    normaliser = never + local.past_weight[person]
    escape_after, survival_after = local.escape[person, 1:], survival[:, 1:]
    for step in rows(0, steps):
        before, through = plus[step], minus[step]
        so_far, after = column(local.escape[person, step]), column(escape_after[step])
        for i in lanes(states):
            before[i] = through[i] * so_far
            through[i] *= after
        for partner in range(partners):
            ahead = onward[partner, step, tables.padding * tables.types :]
            so_far, after = column(survival[partner, step]), column(survival_after[partner, step])
            for i in lanes(states):
                before[i] *= at_least(so_far + ahead[i], SMALLEST_FACTOR)
                through[i] *= at_least(after + ahead[i], SMALLEST_FACTOR)
        for i in lanes(states):
            normaliser += over_rows(total(before[i] - through[i]))
    plus *= 1 / normaliser
    minus *= 1 / normaliser
    past = local.past_weight[person] / normaliser
    return Weights(plus, minus, never / normaliser, past, normaliser, survival, onward)


@helper
def cavity(
    weights: Weights, partner: int, step: int, tables: Tables, plus: Floats, minus: Floats
) -> None:
    """Fill `plus` and `minus` with one exposure step's weights, less one partner's factor."""
    ahead = weights.onward[partner, step, tables.padding * tables.types :]
    so_far, after = weights.survival[partner, step], weights.survival[partner, step + 1]
    before, through = weights.plus[step], weights.minus[step]
    for i in lanes(len(plus)):
        plus[i] = before[i] / at_least(so_far + ahead[i], SMALLEST_FACTOR)
        minus[i] = through[i] / at_least(after + ahead[i], SMALLEST_FACTOR)


class Beliefs(NamedTuple):
    """A batch's posteriors, and what it has to tell others.

    exposure: `(people, steps)`, the chance of first exposure on each step.
    past: the chance of an infection that was over before step 0.
    infectious: `(people, steps, lags * types + 1)` float32, each step's distribution over lag (last
        first) and type, and then the chance of not being infectious. A payload holds this.
    day_ratio: `(people, steps)`, the likelihood if some stranger transmitted, over that if not.
    day_hazard: `(people, steps)`, minus the log of the chance that none did, by their messages.
    pair_forward, pair_backward: `(pairs, steps)`, the messages for each partner, as in `Inbox`.
    pair_transmission: `(pairs, steps)`, the chance of having transmitted to each partner.
    """

    exposure: Floats
    past: Floats
    infectious: Floats
    day_ratio: Floats
    day_hazard: Floats
    pair_forward: Floats
    pair_backward: Floats
    pair_transmission: Floats

    @property
    def infected(self) -> Floats:
        return np.asarray(np.minimum(self.exposure.sum(axis=1) + self.past, 1))


@helper
def _tell_partner(
    pair: int,
    partner: int,
    weights: Weights,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    out: Beliefs,
) -> None:
    steps, states = weights.plus.shape
    # By onset: the infected who have not yet transmitted, and the weight of those who have.
    waiting = np.zeros(steps * tables.types + band_width(tables))
    done = np.zeros(len(waiting))
    plus, minus = np.empty(states), np.empty(states)
    exposed = weights.past
    for step in range(steps):
        first = transmitted = 0.0
        if events.pair_weight[pair, step]:
            chance = tables.transmission[events.pair_weight[pair, step]]
            start, ratio = (
                step * tables.types + window_offset(tables),
                inbox.pair_backward[pair, step],
            )
            now_waiting, now_done = waiting[start:], done[start:]
            for i in lanes(len(chance)):
                flow = now_waiting[i] * chance[i]
                first += total(flow)
                transmitted += total(flow * ratio + now_done[i] * chance[i])
                now_waiting[i] -= flow
                now_done[i] += flow * ratio
        out.pair_forward[pair, step], out.pair_transmission[pair, step] = first, transmitted
        cavity(weights, partner, step, tables, plus, minus)
        start = (step + tables.padding) * tables.types
        now_waiting, now_done = waiting[start:], done[start:]
        so_far, after = weights.survival[partner, step] - 1, weights.survival[partner, step + 1] - 1
        forced, newly = exposed, 0.0
        for i in lanes(states):
            difference = at_least(plus[i] - minus[i], 0.0)
            forced += total(plus[i])
            newly += total(difference)
            now_waiting[i] += difference
            now_done[i] += plus[i] * so_far - minus[i] * after
        out.pair_backward[pair, step] = forced
        exposed += newly
    alone = max(exposed + weights.never / weights.survival[partner, steps], 1e-300)
    out.pair_forward[pair] /= alone
    out.pair_backward[pair] /= alone


@helper
def _tell_strangers(person: int, weights: Weights, tables: Tables, out: Beliefs) -> None:
    steps, states = weights.plus.shape
    lags = len(tables.hazard)
    infected = np.zeros(steps * tables.types + band_width(tables))
    mass, forced = np.empty((steps, states)), np.empty(steps)
    exposure, infectious = out.exposure[person], out.infectious[person]
    for step in rows(0, steps):
        plus, minus, row = weights.plus[step], weights.minus[step], mass[step]
        unspared = newly = 0.0
        for i in lanes(states):
            row[i] = at_least(plus[i] - minus[i], 0.0)
            unspared += total(plus[i])
            newly += total(row[i])
        forced[step], exposure[step] = unspared, newly

    exposed, offset = weights.past, window_offset(tables)
    for step in range(steps):
        window, shown = infected[step * tables.types + offset :], infectious[step]
        shedding = 0.0
        for i in lanes(lags):
            shown[i] = window[i]
            shedding += total(window[i])
        shown[lags] = max(1 - shedding, 0.0)
        reach, row = infected[(step + tables.padding) * tables.types :], mass[step]
        for i in lanes(states):
            reach[i] += row[i]
        forced[step] += exposed
        exposed += exposure[step]

    # The evidence, 1, is a mixture of `forced` and of the likelihood with no transmission.
    hazard = out.day_hazard[person]
    spared = (1 + np.expm1(-hazard) * forced) * np.exp(np.minimum(hazard, 30.0))
    out.day_ratio[person] = forced / np.maximum(spared, SMALLEST_FACTOR * forced + 1e-300)
    out.past[person] = weights.past


@kernel
def believe(events: Events, tables: Tables, local: Local, inbox: Inbox, out: Beliefs) -> None:
    for person in range(len(out.past)):
        weights = weigh(person, events, tables, local, inbox)
        _tell_strangers(person, weights, tables, out)
        first = events.pair_start[person]
        for pair in range(first, events.pair_start[person + 1]):
            _tell_partner(pair, pair - first, weights, events, tables, inbox, out)


@kernel
def weigh_first(events: Events, tables: Tables, local: Local, inbox: Inbox) -> Weights:
    return weigh(np.int64(0), events, tables, local, inbox)  # type: ignore[arg-type]
