"""What a phone's log says about the disease."""

from dataclasses import replace

import numpy as np

from epipool_client.beliefs.gatherings import Gathering
from epipool_client.beliefs.local_graph import LocalGraph, build_graph
from epipool_client.beliefs.own_log import Standpoint
from epipool_client.beliefs.repeats import repeated_weight
from epipool_client.contacts import strangers
from epipool_client.inference import routes
from epipool_client.inference.derivatives.curvature import Expander, Membership, Outside, Own
from epipool_client.inference.derivatives.pair_slopes import forward_slopes
from epipool_client.inference.derivatives.trusted import looped_shares, trusted_slopes
from epipool_client.inference.expectations import expect
from epipool_client.inference.generic_test import GENERIC
from epipool_client.inference.logs import LEAD_IN_DAYS, Log, Logs
from epipool_client.inference.tables import make_tables
from epipool_client.log.state import Records
from epipool_models.curves import Floats
from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.likelihood import Likelihood

# Below this chance of a second infection, the first is left to the one log.
_LEAST_SECOND = 0.01


def _learnable_log(log: Log) -> Log:
    """A generic test's curve is a guess, which must not teach the pool."""
    tests = [test for test in log.tests if test.kind != GENERIC]
    return log if len(tests) == len(log.tests) else replace(log, tests=tests)


def _learnable(graph: LocalGraph) -> LocalGraph:
    log = _learnable_log(graph.log)
    return graph if log is graph.log else replace(graph, log=log)


def outgoing_slopes(graph: LocalGraph, expander: Expander) -> Floats:
    """`(partners, steps, shedding coordinates)`: sent to each partner with its messages."""
    return forward_slopes(graph.posterior, graph.logs.events, graph.tables, expander.hazard_slopes)


def _in_group(
    gathering: Gathering, graph: LocalGraph, own: Floats, tilt: Floats, expander: Expander
) -> tuple[Own, Membership]:
    """What the group adds to the phone's gradient, and the owner's place in it."""
    logs = Logs.of([graph.log, *map(_learnable_log, gathering.roster.others)])
    inbox, solution, curves = gathering.inbox, gathering.solution, gathering.curves
    found = expect(logs, curves, inbox, graph.sources, make_tables(curves, logs))
    scores = expander.scores(logs, inbox, found, np.full_like(inbox.forward, np.nan), tilt)
    scores.own[0] = own
    housemates = list(gathering.roster.housemates.values())
    phones = 1 + len(gathering.roster.seats)
    slopes = trusted_slopes(solution.ties.slopes, gathering.roster.weights, phones, curves)
    share = (1 + len(housemates)) / logs.people
    added = Own(
        scores.value[housemates].sum() + share * solution.log_normaliser,
        scores.own[housemates].sum(axis=0),
        slopes[[0, *housemates]].sum(axis=(0, 1)),
    )
    return added, expander.memberships(scores.own, slopes, phones)[0]


def _of_graph(graph: LocalGraph, records: Records, expander: Expander) -> Likelihood:
    graph = _learnable(graph)
    logs, inbox, found = graph.logs, graph.inbox, graph.expectations
    days = np.arange(graph.first_day, graph.today + 1)
    tilt = graph.shared.pressure.tilt_on(days, expander.layout, expander.values)
    scores = expander.scores(logs, inbox, found, strangers.told(records.mail, graph), tilt)
    counted, memberships = Own(scores.value[0], scores.own[0], scores.sent[0]), []
    at_home = elsewhere = 0.0
    for gathering in graph.gatherings:
        added, membership = _in_group(gathering, graph, scores.own[0], tilt, expander)
        counted = counted.joined(added)
        memberships.append(membership)
        infecting = gathering.solution.ties.infecting[0].sum()
        if gathering.roster.home:
            at_home += infecting
        else:
            elsewhere += infecting
    pairs = scores.pairs
    if graph.partners:
        pull = (graph.beliefs.pair_backward - 1) * found.pairs.alone
        pairs = pairs + np.einsum("ps,psc->pc", pull, graph.pair_slopes[..., : pairs.shape[1]])
    exposure, weight = found.exposure[0], graph.weights.sum() + graph.pair_weights.sum()
    by_route = routes.by_route(logs, graph.shared.curves, inbox, found)[0] + [elsewhere, 0, 0]
    # A phone cannot tell whether two of its partners know each other, and they usually do.
    looped = float(np.count_nonzero(graph.pair_weights.any(axis=1)) > 1)
    for roster in (gathering.roster for gathering in graph.gatherings):
        looped += looped_shares(roster.weights, 1 + len(roster.seats), graph.shared.curves)[0]
    likelihood = expander.likelihood(
        counted,
        scores.own[0],
        Outside.of(np.vstack([scores.strangers, pairs])),
        memberships,
        phones=1,
        looped_infections=exposure.sum() * min(looped, 1),
        contact_weight=weight + sum(each.roster.weights[0].sum() for each in graph.gatherings),
        unmatched_weight=repeated_weight(graph, records.mail),
        **routes.route_tallies(exposure.sum(), at_home, by_route),
    )
    followed = days >= records.identity.started - LEAD_IN_DAYS
    return likelihood.dated(
        Daily.of(graph.first_day, routes.daily_tallies(exposure, followed.astype(float)))
    )


def likelihood(
    records: Records, graph: LocalGraph, standpoint: Standpoint, expander: Expander
) -> Likelihood:
    """The graph must be of the records, at the expander's curves."""
    latest, odds = _of_graph(graph, records, expander), graph.second_odds
    if not odds.any():
        return latest
    second = _learnable(graph).beliefs.exposure[0] * odds / (1 + odds)
    if second.sum() < _LEAST_SECOND:
        return latest
    # Where there was a second infection, the log alone takes the first one's signs as false.
    eve = replace(standpoint, today=graph.first_day + int(second.argmax()), elapsed=1.0)
    earlier = build_graph(records, graph.shared, eve)
    ill, well = (
        _of_graph(earlier.with_log(log), records, expander)
        for log in (
            replace(earlier.log, never_weight=0.0),
            replace(earlier.log, exposure_weight=0.0),
        )
    )
    return latest + (ill - well).tempered(second.sum())


def tallies_alone(tallies: dict[str, float]) -> Likelihood:
    return Likelihood.expanded(np.empty(0), 0.0, np.empty(0), np.empty((0, 0)), **tallies)
