"""How much of a person's infection counts as evidence from loops (Tang 2020, section 5).

The error of belief propagation goes with the chance that infection passes round a ring of three.
"""

import numpy as np

from epipool_client.inference.derivatives.trusted import MOST_UNSEEN_MEMBERS, type_shares, usual
from epipool_client.inference.tables import hazard_by_type
from epipool_models.curves import Curves, Floats

# Fitted to the mean score of shedding. Among housemates who are only paired, three then count by
# about half and five in full. A group's figure is for households of three and four, with two
# diseases, against those. `python -m validation groups` checks both on other towns.
_HARM_AMONG_PAIRS, _HARM_IN_A_GROUP = 10.0, 1.5


def chance_of_passing(daily_weights: Floats, curves: Curves) -> Floats:
    """That a case infects someone whom they meet every day."""
    doses = np.multiply.outer(curves.doses(daily_weights), hazard_by_type(curves).sum(axis=0))
    return np.asarray(-np.expm1(-doses) @ type_shares(curves))


def _rings(links: Floats) -> Floats:
    """For each person, the summed chances of the rings of three that they are on."""
    return np.asarray(np.vecdot(links @ links, links) / 2)


def rings_among_partners(pair_weights: Floats, curves: Curves) -> float:
    """A phone cannot see whether its partners know each other, and they usually do.

    It takes any two to meet as much as the one whom its owner meets less.
    """
    if np.count_nonzero(pair_weights.any(axis=1)) < 2:
        return 0.0
    since_pairing = pair_weights[:, pair_weights.any(axis=0).argmax() :]
    chances = np.append(1, chance_of_passing(since_pairing.mean(axis=1), curves))
    return float(_rings(np.minimum.outer(chances, chances) * (1 - np.eye(len(chances))))[0])


def rings_in_group(weights: Floats, phones: int, curves: Curves) -> Floats:
    """For each member. Conditioning leaves only the rings in which no onset dates anyone."""
    if len(weights) - phones > MOST_UNSEEN_MEMBERS:
        return np.zeros(len(weights))
    undated = 1 - (1 - curves.asymptomatic_share) * phones / len(weights)
    return _rings(undated * chance_of_passing(usual(weights), curves))


def looped_share(among_pairs: float, in_groups: float) -> float:
    """From the rings of each kind that a person is on."""
    return min(_HARM_AMONG_PAIRS * among_pairs + _HARM_IN_A_GROUP * in_groups, 1)
