"""How much of each person's evidence comes from loops of known pairs that no group covers."""

import numpy as np
from scipy import sparse

from epipool.crowd.network import Network
from epipool_client.inference.derivatives.trusted import chance_of_passing
from epipool_models.curves import Curves, Floats

# Fitted so that housemates of three count by about half, and of five in full, as their scores do.
_HARM_OF_A_RING = 10.0


def looped_by_pairs(network: Network, curves: Curves) -> Floats:
    """It goes with the chance that infection could pass right round a ring of three."""
    logs, people = network.logs, network.logs.people
    owner = np.repeat(np.arange(people), np.diff(logs.events.pair_start))
    ties = [(owner, network.pair_other, logs.events.pair_weight)]
    for members, contact, _ in network.cliques if len(owner) else ():
        size = len(members)
        ties.append((members.repeat(size), np.tile(members, size), contact.reshape(size**2, -1)))

    def links(a: np.ndarray, b: np.ndarray, contact: np.ndarray) -> sparse.csr_array:
        chance = chance_of_passing(logs.weights[contact].mean(axis=1), curves)
        return sparse.csr_array((chance, (a, b)), (people, people))

    paired, known = links(*ties[0]), links(*map(np.concatenate, zip(*ties, strict=True)))
    return np.asarray(_HARM_OF_A_RING * (known @ known * paired).sum(axis=1) / 2, dtype=float)
