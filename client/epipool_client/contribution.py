"""What a phone's log says about the disease."""

import numpy as np

from epipool_client.inference.expansion import Expander
from epipool_client.inference.shedding_terms import SHEDDING_BLOCKS
from epipool_client.repeats import repeated_weight
from epipool_client.state import Mail
from epipool_client.view import View
from epipool_models.curves import Floats
from epipool_models.likelihood import Likelihood
from epipool_models.publication import Publication


def outgoing_slopes(view: View, publication: Publication) -> Floats:
    expander = Expander(publication.layout, publication.expansion, view.logs)
    return expander.pair_slopes(view.logs, view.inbox)


def likelihood(view: View, mail: Mail, publication: Publication) -> Likelihood:
    """The view must be at the publication's point of expansion."""
    layout = publication.layout
    size = sum(layout.blocks[name].basis.shape[1] for name in SHEDDING_BLOCKS)
    expander = Expander(layout, publication.expansion, view.logs)
    return expander.likelihood(
        expander.expand(view.logs, view.inbox, view.sources, view.pair_slopes[..., :size].copy()),
        contact_weight=view.weights.sum() + view.pair_weights.sum(),
        unmatched_weight=repeated_weight(view, mail),
    )


def tallies_alone(tallies: dict[str, float]) -> Likelihood:
    return Likelihood.expanded(np.empty(0), 0.0, np.empty(0), np.empty((0, 0)), **tallies)
