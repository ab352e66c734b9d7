"""What each of a trial's phones knew of its groups when it last synced."""

from collections import defaultdict

import numpy as np

from epipool.crowd.exchange import Exchange
from epipool.simulation import Meetings
from epipool_client.inference.beliefs import update
from epipool_client.inference.branches import Factors
from epipool_client.inference.groups import TransmissionMarginals


def homes_in(met: Meetings) -> list[list[int]]:
    """`met` is one day's meetings, on which all housemates meet."""
    homes: dict[int, set[int]] = defaultdict(set)
    for a, b in zip(met.a[met.at_home].tolist(), met.b[met.at_home].tolist(), strict=True):
        homes[a] |= {a, b}
        homes[b] |= {a, b}
    return [sorted(home) for person, home in sorted(homes.items()) if person == min(home)]


class GroupNews:
    """`factors` is everyone's message from their groups.

    `groups` has, for each person, whether each group is a home, its others, and their marginals.
    """

    def __init__(self, exchange: Exchange) -> None:
        tables, logs = exchange.tables, exchange.logs
        shape = (logs.people, 2, logs.steps, len(tables.state_prior))
        self.factors = Factors(np.ones(shape), np.ones(shape[:2]))
        self.groups = defaultdict[int, list[tuple[bool, list[int], TransmissionMarginals]]](list)
        for block in (each for each in exchange.blocks if each.cliques):
            own, inbox, _, solutions, _ = exchange.listen(block, traced=True)
            self.factors.states[block.people] = inbox.group_states
            self.factors.rest[block.people] = inbox.group_rest
            infectious = update(own, exchange.curves, inbox, tables).infectious
            for (index, rows), solution in zip(block.cliques, solutions, strict=True):
                members, contact, home = exchange.network.cliques[index]
                for seat, person in enumerate(members.tolist()):
                    marginals = TransmissionMarginals.of(
                        seat, contact, solution.edges, infectious[rows], own, tables
                    )
                    self.groups[person].append((home, np.delete(members, seat).tolist(), marginals))
