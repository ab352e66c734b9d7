"""The rings of known pairs that no group covers, which a study can see and a phone cannot."""

import numpy as np
from scipy import sparse

from epipool.crowd.network import Network
from epipool_client.inference.derivatives.loops import chance_of_passing
from epipool_models.curves import Curves, Floats


def rings_among_pairs(network: Network, curves: Curves) -> Floats:
    """For each person, the summed chances that infection could pass right round a ring of three."""
    logs, people = network.logs, network.logs.people
    owner = np.repeat(np.arange(people), np.diff(logs.events.pair_start))
    edges = [(owner, network.pair_other, logs.events.pair_weight)]
    for members, contact, _ in network.cliques if len(owner) else ():
        size = len(members)
        edges.append((members.repeat(size), np.tile(members, size), contact.reshape(size**2, -1)))

    def links(a: np.ndarray, b: np.ndarray, contact: np.ndarray) -> sparse.csr_array:
        chance = chance_of_passing(logs.weights[contact].mean(axis=1), curves)
        return sparse.csr_array((chance, (a, b)), (people, people))

    paired, known = links(*edges[0]), links(*map(np.concatenate, zip(*edges, strict=True)))
    return np.asarray((known @ known * paired).sum(axis=1) / 2, dtype=float)
