"""What each person's posterior expects: the sums from which scores and transmissions follow.

A *gradient* is that of the log-likelihood in each entry of `Tables.hazard`, through one contact.
An edge's has one more entry at its end, which is the gradient in `Curves.weight_exponent`.
"""

from typing import NamedTuple

import numpy as np

from epipool_client.inference.beliefs import ImpossibleEvidence, local_factors
from epipool_client.inference.jit import (
    at_least,
    column,
    helper,
    kernel,
    lanes,
    over_rows,
    rows,
    total,
)
from epipool_client.inference.logs import Events, Integers, Logs
from epipool_client.inference.messages import Inbox, Sources
from epipool_client.inference.recursions import (
    Cavity,
    Local,
    Weights,
    band_width,
    cavity,
    weigh,
    window_offset,
)
from epipool_client.inference.tables import Tables
from epipool_models.curves import Curves, Floats


class EdgeExpectations(NamedTuple):
    """For each of some known contacts, from the side of the person whose row it is.

    doses: `(..., steps)`, the chance of having transmitted to them on each step.
    infecting: `(..., steps)`, the chance that they transmitted, and so caused the exposure.
    gradients: `(..., lags * types + 1)`, of the transmission to them.
    alone: `(..., 1)`, the likelihood without them, over that with them.
    """

    doses: Floats
    infecting: Floats
    gradients: Floats
    alone: Floats

    @classmethod
    def zeros(cls, shape: tuple[int, ...], steps: int, tables: Tables) -> "EdgeExpectations":
        sizes = (steps, steps, len(tables.hazard) + 1, 1)
        return cls(*(np.zeros((*shape, last)) for last in sizes))


class Expectations(NamedTuple):
    """Of a batch. The first axis is of people, or for the last four of contacts and pairs.

    log_normaliser: less the log-likelihood of the same reports and tests with no infection.
    exposure, spared: by step, the chance of exposure, and the summed `plus` weights.
    never: the chance of no exposure.
    by_state: `(incubation steps * types)`, the posterior.
    by_onset: `(steps + incubation steps, with symptoms or without)`, the posterior of the onset.
    tested: `(kinds, negative or positive, lags * types)`, the posterior at each test, summed.
    rising: the gradient of minus the log of escaping a stranger.
    outward: the gradient through transmitting to one.
    alone: the likelihood without that transmission, over that with it.
    """

    log_normaliser: Floats
    exposure: Floats
    spared: Floats
    never: Floats
    by_state: Floats
    by_onset: Floats
    tested: Floats
    rising: Floats
    outward: Floats
    alone: Floats
    pairs: EdgeExpectations

    @property
    def escaped(self) -> Floats:
        """By step: minus the gradient of the log-likelihood in any hazard from outside."""
        later = self.exposure[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(self.never[:, None] + later - self.spared)


@helper
def trace_edge(
    weights: Weights,
    without: Cavity,
    partner: int,
    contact: Integers,
    forward: Floats,
    backward: Floats,
    tables: Tables,
    out: EdgeExpectations,
    row: int,
) -> None:
    """Fill one row of `out`. `forward` and `backward` are the messages from that partner."""
    plus, belief = without.plus, without.belief
    steps, states = plus.shape
    # By onset: the infected who have not yet transmitted, and the weight of those who have.
    waiting = np.zeros(steps * tables.types + band_width(tables))
    done, gradients = np.zeros(len(waiting)), out.gradients[row]
    for step in range(steps):
        if contact[step]:
            dose, chance = tables.doses[contact[step]], tables.transmission[contact[step]]
            start, ratio = step * tables.types + window_offset(tables), backward[step]
            transmitted = in_log_dose = 0.0
            now_waiting, now_done = waiting[start:], done[start:]
            later = weights.onward[partner, step, window_offset(tables) :]
            for i in lanes(len(chance)):
                flow = now_waiting[i] * chance[i]
                transmitted += total(flow * ratio + now_done[i] * chance[i])
                now_waiting[i] -= flow
                now_done[i] += flow * ratio
                gradient = dose * now_waiting[i] * (ratio - 1 - later[i])
                gradients[i] += gradient
                in_log_dose += total(gradient * tables.hazard[i])
            gradients[len(chance)] += in_log_dose * tables.log_weights[contact[step]]
            out.doses[row, step] = min(max(transmitted, 0.0), 1.0)
        start = (step + tables.padding) * tables.types
        now_waiting, now_done, spared, newly = (
            waiting[start:],
            done[start:],
            plus[step],
            belief[step],
        )
        so_far, after = weights.survival[partner, 0, step], weights.survival[partner, 1, step]
        for i in lanes(states):
            now_waiting[i] += newly[i]
            now_done[i] += newly[i] * (after - 1) + spared[i] * (so_far - after)
    out.infecting[row] = without.forced * forward[:steps]
    out.alone[row] = without.alone


@helper
def _trace_strangers(
    first: int,
    stop: int,
    belief: Floats,
    events: Events,
    tables: Tables,
    inbox: Inbox,
    sources: Sources,
    out: Expectations,
) -> None:
    """Of one step's contacts. `belief` is the person's over lag and type on that step."""
    lags = len(tables.hazard)
    for contact in rows(first, stop):
        dose = column(tables.doses[events.contact_weight[contact]])
        chance = tables.transmission[events.contact_weight[contact]]
        payload = sources.infectious[sources.row[contact]]
        echo, excess = column(sources.echo[contact] - 1), column(inbox.backward[contact] - 1)
        rising, outward = out.rising[contact], out.outward[contact]
        everything, explained = np.float64(sources.infectious[sources.row[contact], lags]), 0.0
        for i in lanes(lags):
            divided = payload[i] / (1 + echo * chance[i])
            everything += total(divided)
            rising[i] = divided * dose * (1 - chance[i])
            share = belief[i] * excess / (1 + excess * chance[i])
            explained += total(share * chance[i])
            outward[i] = share * dose * (1 - chance[i])
        rising *= column(1 / (everything * (1 - inbox.forward[contact])))
        out.alone[contact] = at_least(1 - explained, 1e-300)


@kernel
def _expect(
    events: Events, tables: Tables, local: Local, inbox: Inbox, sources: Sources, out: Expectations
) -> None:
    types = tables.types
    for person in range(len(out.never)):
        weights = weigh(person, events, tables, local, inbox)
        steps, states = weights.plus.shape
        out.log_normaliser[person], out.never[person] = np.log(weights.normaliser), weights.never
        belief, by_state = np.empty((steps, states)), out.by_state[person]
        for step in rows(0, steps):
            plus, minus, row = weights.plus[step], weights.minus[step], belief[step]
            spared = newly = 0.0
            for i in lanes(states):
                row[i] = plus[i] - minus[i]
                by_state[i] += over_rows(row[i])
                spared += total(plus[i])
                newly += total(row[i])
            out.spared[person, step], out.exposure[person, step] = spared, newly

        infected = np.zeros(steps * types + band_width(tables))  # by onset, of the steps so far
        contact, test = events.contact_start[person], events.test_start[person]
        for step in range(steps):
            first = contact
            while (
                contact < events.contact_start[person + 1] and events.contact_step[contact] == step
            ):
                contact += 1
            window = infected[step * types + window_offset(tables) :]
            _trace_strangers(first, contact, window, events, tables, inbox, sources, out)
            while test < events.test_start[person + 1] and events.test_step[test] <= step:
                kind = events.test_kind[test]
                start = (step - tables.test_last_lag[kind] + tables.padding) * types
                stop = min(start + tables.test_lags[kind] * types, len(infected))
                covered = infected[max(start, 0) :]
                tested = out.tested[person, kind, events.test_positive[test], max(-start, 0) :]
                for i in lanes(max(stop - max(start, 0), 0)):
                    tested[i] += covered[i]
                test += 1
            reach, row = infected[(step + tables.padding) * types :], belief[step]
            for i in lanes(states):
                reach[i] += row[i]
        onsets = out.by_onset[person]
        for kind in range(types):
            of_kind = infected[tables.padding * types + kind :: types]
            onsets[:, 2 * kind // types] += of_kind[: len(onsets)]

        first = events.pair_start[person]
        for pair in range(first, events.pair_start[person + 1]):
            forward, backward = inbox.pair_forward[pair], inbox.pair_backward[pair]
            partner, contacts = pair - first, events.pair_weight[pair]
            without = cavity(weights, partner, tables)
            trace_edge(
                weights, without, partner, contacts, forward, backward, tables, out.pairs, pair
            )


def expect(
    logs: Logs,
    curves: Curves,
    inbox: Inbox,
    sources: Sources,
    tables: Tables,
    local: Local | None = None,
) -> Expectations:
    people, steps, contacts = logs.people, logs.steps, len(inbox.forward)
    out = Expectations(
        log_normaliser=np.empty(people),
        exposure=np.empty((people, steps)),
        spared=np.empty((people, steps)),
        never=np.empty(people),
        by_state=np.zeros((people, len(tables.state_prior))),
        by_onset=np.zeros((people, steps + len(curves.incubation), 2)),
        tested=np.zeros((people, *tables.test_ratio.shape)),
        rising=np.empty((contacts, len(tables.hazard))),
        outward=np.empty((contacts, len(tables.hazard))),
        alone=np.empty(contacts),
        pairs=EdgeExpectations.zeros((len(inbox.pair_forward),), steps, tables),
    )
    local = local or local_factors(logs, curves, inbox)
    with np.errstate(all="ignore"):
        _expect(logs.events, tables, local, inbox, sources, out)
    if not np.all(possible := np.isfinite(out.log_normaliser)):
        raise ImpossibleEvidence(int(np.argmin(possible)))
    return out
