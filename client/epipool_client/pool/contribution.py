"""What a phone's log says about the disease."""

from dataclasses import replace

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph, build_graph
from epipool_client.beliefs.own_log import Standpoint
from epipool_client.beliefs.repeats import repeated_weight
from epipool_client.inference.derivatives.differentiator import Differentiator
from epipool_client.inference.derivatives.shedding_terms import SHEDDING_BLOCKS
from epipool_client.inference.generic_test import GENERIC
from epipool_client.log.state import Mail, Records
from epipool_models.curves import Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood

# Below this chance of a second infection, the first is left to the one log.
_LEAST_SECOND = 0.01


def _learnable(graph: LocalGraph) -> LocalGraph:
    """The pool has no curve for a generic test."""
    tests = [test for test in graph.log.tests if test.kind != GENERIC]
    if len(tests) == len(graph.log.tests):
        return graph
    return replace(graph, log=replace(graph.log, tests=tests))


def outgoing_slopes(graph: LocalGraph, publication: Publication) -> Floats:
    graph = _learnable(graph)
    differentiator = Differentiator(publication.layout, publication.expansion, graph.logs)
    return differentiator.pair_slopes(graph.logs, graph.inbox)


def _of_graph(graph: LocalGraph, mail: Mail, publication: Publication) -> Likelihood:
    layout, graph = publication.layout, _learnable(graph)
    size = sum(layout.blocks[name].basis.shape[1] for name in SHEDDING_BLOCKS)
    differentiator = Differentiator(layout, publication.expansion, graph.logs)
    return differentiator.likelihood(
        differentiator.differentiate(
            graph.logs,
            graph.inbox,
            graph.sources,
            graph.pair_slopes[..., :size].copy(),
            graph.posterior,
        ),
        contact_weight=graph.weights.sum() + graph.pair_weights.sum(),
        unmatched_weight=repeated_weight(graph, mail),
    )


def likelihood(
    records: Records, graph: LocalGraph, standpoint: Standpoint, publication: Publication
) -> Likelihood:
    """The graph must be of the records, at the publication's point of expansion."""
    latest, odds = _of_graph(graph, records.mail, publication), graph.second_odds
    if not odds.any():
        return latest
    second = _learnable(graph).beliefs.exposure[0] * odds / (1 + odds)
    if second.sum() < _LEAST_SECOND:
        return latest
    # Where there was a second infection, the log alone takes the first one's signs as false.
    eve = replace(standpoint, today=graph.first_day + int(second.argmax()), elapsed=1.0)
    earlier = build_graph(records, graph.shared, eve)
    ill, well = (
        _of_graph(replace(earlier, log=log), records.mail, publication)
        for log in (
            replace(earlier.log, never_weight=0.0),
            replace(earlier.log, exposure_weight=0.0),
        )
    )
    return latest + (ill - well).tempered(second.sum())


def tallies_alone(tallies: dict[str, float]) -> Likelihood:
    return Likelihood.expanded(np.empty(0), 0.0, np.empty(0), np.empty((0, 0)), **tallies)
