"""People who are all known to each other, solved together. It extends Tang (2020), section 5.

Round a loop, belief propagation lets members infect each other in a ring, and so saves the
introduction from outside that every real outbreak needs. Conditioning on who was first forbids it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_client.inference.beliefs import ImpossibleEvidence, local_factors
from epipool_client.inference.branches import (
    ANY,
    FORWARD,
    NOBODY,
    Branches,
    Factors,
    pass_messages,
    weigh_all,
)
from epipool_client.inference.expectations import EdgeExpectations
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.recursions import Local
from epipool_client.inference.tables import Tables
from epipool_models.curves import Curves, Floats

Mask = NDArray[np.bool_]

# Judgements, checked against the exact answers in tests/cases/households.
# The work grows as the cube of the members.
MOST_MEMBERS, _SMALL_GROUP = 12, 6
# A ring needs someone whose infection calls for an explanation. Until then one branch is
# nearer the truth than several, as nothing fixes when the first case was exposed.
_LIKELY, _STILL_LIKELY = 0.5, 0.35
_FIRST_PASSES, _MOST_PASSES = 3, 40
_TOLERANCE, _DAMPED_FROM, _DAMPING = 5e-4, 6, 0.3
# While messages move by more than this, a branch's weight can be wrong by orders of magnitude.
_NEARLY_STEADY = 0.05


class Solution(NamedTuple):
    """factors: the group's message to each member, whose mean under their own weights is 1.
    log_normaliser: the group's likelihood, over the product of its members' on their own.
    edges: `(members, members, ...)`, where they were asked for.
    """

    factors: Factors
    log_normaliser: float
    infected: Floats
    edges: EdgeExpectations


class TransmissionMarginals(NamedTuple):
    """The other members of one person's groups. Each field is `(others, steps)`.

    weights: of contact with each.
    chance: that each would have transmitted, going by their own posterior.
    infecting, doses: as in `EdgeExpectations`.
    """

    weights: Floats
    chance: Floats
    infecting: Floats
    doses: Floats

    @classmethod
    def of(
        cls,
        member: int,
        contact: Integers,
        edges: EdgeExpectations,
        infectious: Floats,
        logs: Logs,
        tables: Tables,
    ) -> "TransmissionMarginals":
        """`infectious` is `Beliefs.infectious` of all the members."""
        others = np.arange(len(contact)) != member
        met = contact[member, others]
        chance = np.vecdot(infectious[others, :, :-1], tables.transmission[met])
        return cls(logs.weights[met], chance, *(t[member, others] for t in edges[1::-1]))

    @classmethod
    def joined(
        cls, parts: Sequence["TransmissionMarginals"], steps: int
    ) -> "TransmissionMarginals":
        return cls(*np.concatenate([np.empty((len(cls._fields), 0, steps)), *parts], axis=1))


def own_factors(
    logs: Logs, curves: Curves, inbox: Inbox, tables: Tables, local: Local | None = None
) -> Factors:
    """Each person's weights, which sum to one, on all the messages in `inbox`."""
    shape = (logs.people, 2, logs.steps, len(tables.state_prior))
    out = Factors(np.empty(shape), np.empty(shape[:2]))
    local = local or local_factors(logs, curves, inbox)
    with np.errstate(all="ignore"):
        weigh_all(logs.events, tables, local, inbox, out)
    if not np.all(possible := np.isfinite(out.rest[:, 0])):
        raise ImpossibleEvidence(int(np.argmin(possible)))
    return out


def with_groups(inbox: Inbox, factors: Factors) -> Inbox:
    """One more group's message for each person."""
    if not len(inbox.group_rest):
        return inbox._replace(group_states=factors.states, group_rest=factors.rest)
    return inbox._replace(
        group_states=inbox.group_states * factors.states, group_rest=inbox.group_rest * factors.rest
    )


def _cases(infected: Floats, before: Mask) -> Mask:
    """Those who call for branches. They stay on less evidence, so that branches do not flicker."""
    cases = infected > np.where(before, _STILL_LIKELY, _LIKELY)
    needed = 2 if len(infected) > _SMALL_GROUP and not before.any() else 1
    return np.asarray(cases & (len(infected) > 2 and cases.sum() >= needed))


class Group:
    """Keeps each branch's messages, so that a later solution starts from the last."""

    def __init__(self, contact: Integers) -> None:
        self.contact = contact
        self._start(np.zeros(len(contact), dtype=bool), levels=1)
        self._last, self._change = np.zeros(len(contact) + 1), np.inf

    def _start(self, cases: Mask, levels: int) -> None:
        """A case has a branch for each level of infectiousness.

        Or else one who infects two housemates would be taken for the start of a chain.
        """
        self._cases, self._levels, (members, _, steps) = cases, levels, self.contact.shape
        kinds = [
            (member, level)
            for member in range(members * cases.any())
            for level in (range(levels) if cases[member] and levels > 1 else [ANY])
        ]
        first, spreader = np.array([*kinds, (NOBODY, ANY)]).T.copy()
        messages = np.ones((len(first), members, members, 3, steps + 1))
        messages[:, :, :, FORWARD] = 0
        results = np.zeros(len(first)), np.zeros((len(first), members))
        self._branches = Branches(self.contact, first, spreader, messages, *results)

    def _pass(
        self, own: Factors, tables: Tables, passes: int, damping: float, traced: bool = False
    ) -> Solution:
        branches, (members, _, steps) = self._branches, self.contact.shape
        shape = (len(branches.first) * traced, members, members)
        edges = EdgeExpectations.zeros((np.prod(shape).item(),), steps, tables)
        out = Factors(np.zeros_like(own.states), np.zeros_like(own.rest))
        with np.errstate(all="ignore"):
            pass_messages(branches, own, tables, passes, damping, edges, out)
        log_normaliser = float(np.logaddexp.reduce(branches.log_weight))
        if not np.isfinite(log_normaliser):
            raise ImpossibleEvidence(0)
        shares = np.exp(branches.log_weight - log_normaliser)
        if traced:
            live = shares > 0  # an impossible branch holds no numbers
            mixed = (shares[live] @ each.reshape(len(shares), -1)[live] for each in edges)
            edges = EdgeExpectations(*(each.reshape(members, members, -1) for each in mixed))
        infected = shares @ branches.infected
        state = np.append(infected, log_normaliser / 10)
        self._last, self._change = state, np.abs(state - self._last).max()
        return Solution(out, log_normaliser, infected, edges)

    def advance(
        self, own: Factors, tables: Tables, damping: float = 0.0, traced: bool = False
    ) -> Solution:
        """One more pass, and a few from the start if the branches have changed."""
        if (levels := tables.types // 2) != self._levels:
            self._start(self._cases, levels)
        solution = self._pass(own, tables, 1, damping, traced)
        if np.array_equal(cases := _cases(solution.infected, self._cases), self._cases):
            return solution
        self._start(cases, levels)
        self._pass(own, tables, _FIRST_PASSES - 1, 0.0)
        return self._pass(own, tables, 1, 0.0, traced)

    def settle(self, own: Factors, tables: Tables) -> Solution:
        self.advance(own, tables)
        for passes in range(_MOST_PASSES):
            self.advance(own, tables, _DAMPING * (passes >= _DAMPED_FROM))
            if self._change < _TOLERANCE:
                break
        return self._pass(own, tables, 1, 0.0, traced=True)

    def trace(self, own: Factors, tables: Tables) -> Solution:
        """As `settle`, but in one pass if the messages are nearly steady already."""
        solution = self.advance(own, tables, traced=True)
        return solution if self._change < _NEARLY_STEADY else self.settle(own, tables)
