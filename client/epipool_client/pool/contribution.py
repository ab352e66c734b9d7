"""What a phone's log says about the disease."""

from dataclasses import replace

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph, build_graph
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.beliefs.repeats import repeated_weight
from epipool_client.beliefs.solved_groups import SolvedGroup
from epipool_client.contacts import strangers
from epipool_client.inference import routes
from epipool_client.inference.derivatives.loops import rings_among_partners
from epipool_client.inference.derivatives.message import (
    Assembler,
    ContactScores,
    GroupScores,
    Membership,
    PersonScores,
)
from epipool_client.inference.derivatives.pair_gradients import forward_gradients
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


def outgoing_gradients(graph: LocalGraph, assembler: Assembler) -> Floats:
    """`(partners, steps, shedding coordinates but the exponent)`: sent to each partner."""
    jacobian = np.ascontiguousarray(assembler.hazard_jacobian[:-1, :-1])
    return forward_gradients(graph.posterior, graph.logs.events, graph.tables, jacobian)


def _incoming_gradients(graph: LocalGraph, assembler: Assembler) -> Floats:
    """The partners' `outgoing_gradients`, and the exponent's, which letters do not carry.

    On one day it scales the whole hazard, as a step along the curve's own coordinates does.
    """
    told = graph.pair_gradients[..., : len(assembler.shedding) - 1]
    layout = assembler.layout
    curve = layout.coordinates(assembler.values)[layout.blocks["shedding_hazard"].coordinates]
    log_weights = graph.tables.log_weights[graph.logs.events.pair_weight]
    exponent = told[..., : len(curve)] @ curve / 2 * log_weights * assembler.hazard_jacobian[-1, -1]
    return np.dstack([told, exponent])


def _in_group(
    solved: SolvedGroup,
    graph: LocalGraph,
    own: Floats,
    force_gradient: Floats,
    assembler: Assembler,
) -> tuple[Membership, list[PersonScores]]:
    """The owner's place in the group, and the housemates whom this phone counts."""
    roster, inbox, curves = solved.roster, solved.inbox, solved.curves
    logs = Logs.of([graph.log, *map(_learnable_log, roster.others)])
    found = expect(logs, curves, inbox, graph.sources, make_tables(curves, logs))
    scores = assembler.scores(
        logs, inbox, found, np.full_like(inbox.forward, np.nan), force_gradient
    )
    scores.own[0] = own
    places = assembler.memberships(
        GroupScores.of(solved.solution),
        scores.own,
        roster.weights,
        1 + len(roster.seats),
        roster.home,
    )
    return places[0], [
        PersonScores.of(scores, row, [places[row]]) for row in roster.housemates.values()
    ]


def _of_graph(graph: LocalGraph, records: Records, assembler: Assembler) -> Likelihood:
    graph = _learnable(graph)
    logs, inbox, found = graph.logs, graph.inbox, graph.expectations
    days, exposure = np.arange(graph.first_day, graph.today + 1), found.exposure[0]
    force_gradient = graph.shared.force.log_gradient_on(days, assembler.layout, assembler.values)
    scores = assembler.scores(
        logs, inbox, found, strangers.told(records.mail, graph), force_gradient
    )
    groups = [
        _in_group(each, graph, scores.own[0], force_gradient, assembler)
        for each in graph.solved_groups
    ]
    pairs = scores.pairs
    if graph.partners:
        weight = (graph.beliefs.pair_backward - 1) * found.pairs.alone
        pairs = pairs + np.einsum("ps,psc->pc", weight, _incoming_gradients(graph, assembler))
    weights = [
        graph.weights,
        graph.pair_weights,
        *(each.roster.weights[0] for each in graph.solved_groups),
    ]
    likelihood = assembler.message(
        PersonScores.of(scores, 0, [place for place, _ in groups]),
        [housemate for _, housemates in groups for housemate in housemates],
        ContactScores.of(np.vstack([scores.strangers, pairs])),
        exposure.sum(),
        routes.by_route(logs, graph.shared.curves, inbox, found)[0],
        rings_among_partners(graph.pair_weights, graph.shared.curves),
        contact_weight=sum(each.sum() for each in weights),
        unmatched_weight=repeated_weight(graph, records.mail),
    )
    followed = days >= records.identity.started - LEAD_IN_DAYS
    return likelihood.dated(
        Daily.of(graph.first_day, routes.daily_tallies(exposure, followed.astype(float)))
    )


def likelihood(
    records: Records, graph: LocalGraph, context: InferenceContext, assembler: Assembler
) -> Likelihood:
    """The graph must be of the records, at the assembler's curves."""
    latest, odds = _of_graph(graph, records, assembler), graph.second_odds
    if not odds.any():
        return latest
    second = _learnable(graph).beliefs.exposure[0] * odds / (1 + odds)
    if second.sum() < _LEAST_SECOND:
        return latest
    # Where there was a second infection, the log alone takes the first one's signs as false.
    eve = replace(context, today=graph.first_day + int(second.argmax()), elapsed=1.0)
    earlier = build_graph(records, graph.shared, eve)
    ill, well = (
        _of_graph(earlier.with_log(log), records, assembler)
        for log in (
            replace(earlier.log, never_weight=0.0),
            replace(earlier.log, exposure_weight=0.0),
        )
    )
    return latest + (ill - well).tempered(second.sum())
