"""What a phone's log says about the disease."""

import numpy as np

from epipool_client.beliefs.local_graph import LocalGraph
from epipool_client.beliefs.repeats import repeated_weight
from epipool_client.inference.derivatives.differentiator import Differentiator
from epipool_client.inference.derivatives.shedding_terms import SHEDDING_BLOCKS
from epipool_client.log.state import Mail
from epipool_models.curves import Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood


def outgoing_slopes(graph: LocalGraph, publication: Publication) -> Floats:
    differentiator = Differentiator(publication.layout, publication.expansion, graph.logs)
    return differentiator.pair_slopes(graph.logs, graph.inbox)


def likelihood(graph: LocalGraph, mail: Mail, publication: Publication) -> Likelihood:
    """The view must be at the publication's point of expansion."""
    layout = publication.layout
    size = sum(layout.blocks[name].basis.shape[1] for name in SHEDDING_BLOCKS)
    differentiator = Differentiator(layout, publication.expansion, graph.logs)
    return differentiator.likelihood(
        differentiator.differentiate(
            graph.logs, graph.inbox, graph.sources, graph.pair_slopes[..., :size].copy()
        ),
        contact_weight=graph.weights.sum() + graph.pair_weights.sum(),
        unmatched_weight=repeated_weight(graph, mail),
    )


def tallies_alone(tallies: dict[str, float]) -> Likelihood:
    return Likelihood.expanded(np.empty(0), 0.0, np.empty(0), np.empty((0, 0)), **tallies)
