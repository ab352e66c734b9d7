"""The inner loops that turn one person's weights into beliefs, and into messages for others."""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.jit import at_least, helper, kernel, lanes, rows, total
from epipool_client.inference.logs import Events, Integers
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import (
    SMALLEST_FACTOR,
    Cavity,
    Local,
    Weights,
    band_width,
    cavity,
    weigh,
    window_offset,
)
from epipool_client.inference.tables import Tables
from epipool_models.curves import Floats


class Beliefs(NamedTuple):
    """A batch's posteriors, and what it has to tell others.

    exposure: `(people, steps)`, the chance of first exposure on each step.
    past: the chance of an infection that was over before step 0.
    infectious: `(people, steps, lags * types + 1)` float32, each step's distribution over lag (last
        first) and type, and then the chance of not being infectious. A payload holds this.
    day_ratio: `(people, steps)`, the likelihood if some stranger transmitted, over that if not.
    day_hazard: `(people, steps)`, minus the log of the chance that none did, by their messages.
    pair_forward, pair_backward: `(pairs, steps)`, the messages for each partner, as in `Inbox`.
    """

    exposure: Floats
    past: Floats
    infectious: Floats
    day_ratio: Floats
    day_hazard: Floats
    pair_forward: Floats
    pair_backward: Floats

    @property
    def infected(self) -> Floats:
        return np.asarray(np.minimum(self.exposure.sum(axis=1) + self.past, 1))


@helper
def tell_partner(
    without: Cavity,
    past: float,
    contact: Integers,
    tables: Tables,
    forward: Floats,
    backward: Floats,
) -> None:
    """Fill a partner's two messages. `past` is that of the person's `Weights`."""
    steps, states = without.plus.shape
    # By onset: the infected who have not yet transmitted.
    waiting = np.zeros(steps * tables.types + band_width(tables))
    for step in range(steps):
        first = 0.0
        if contact[step]:
            chance = tables.transmission[contact[step]]
            now = waiting[step * tables.types + window_offset(tables) :]
            for i in lanes(len(chance)):
                flow = now[i] * chance[i]
                first += total(flow)
                now[i] -= flow
        forward[step] = first
        now, row = waiting[(step + tables.padding) * tables.types :], without.belief[step]
        for i in lanes(states):
            now[i] += row[i]
    earlier = np.cumsum(without.exposure[:steps]) - without.exposure[:steps]
    backward[:steps] = (past + earlier + without.forced) / without.alone
    forward /= without.alone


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
            forward, backward = out.pair_forward[pair], out.pair_backward[pair]
            without = cavity(weights, pair - first, tables)
            tell_partner(without, weights.past, events.pair_weight[pair], tables, forward, backward)
