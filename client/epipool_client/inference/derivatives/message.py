"""Assembling one phone's likelihood message (Tang 2020, section 4.2), for a phone or a study.

The variance of the pooled gradient is the information, and it is a sum over pairs of scores. Each
phone takes the pairs that share its owner or one of their groups, so no covariance among
housemates is left out, and no second derivative has to pass from phone to phone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epipool_client.inference.derivatives import loops
from epipool_client.inference.derivatives.scores import Scorer, Scores
from epipool_client.inference.derivatives.trusted import MOST_UNSEEN_MEMBERS, trusted_gradients
from epipool_client.inference.groups import Solution
from epipool_client.inference.routes import route_tallies
from epipool_models.curves import Floats
from epipool_models.quadratic.calibration import CALIBRATION
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema


class GroupScores(NamedTuple):
    """What a solved group adds to its members' `Scores`.

    value: its log normaliser.
    sent: `(members, members, lags * types + 1)`, the gradient of each one's transmission to each.
    infected: for each member, the chance of having caught it in the group.
    """

    value: float
    sent: Floats
    infected: Floats

    @classmethod
    def of(cls, solution: Solution) -> "GroupScores":
        edges = solution.edges
        return cls(solution.log_normaliser, edges.gradients, edges.infecting.sum(axis=(1, 2)))


class Membership(NamedTuple):
    """One member's part of `GroupScores`, and their place in the group.

    whole: in coordinates, the score of all the group's members and of all contact among them.
    own: the same of this member, and of their contact with the others.
    phones, unseen: how many of the members have a phone, and how many do not.
    """

    value: float
    sent: Floats
    infected: float
    whole: Floats
    own: Floats
    phones: int
    unseen: int
    home: bool
    rings: float


class ContactScores(NamedTuple):
    """The summed scores of someone's contacts with strangers and partners, and their squares."""

    total: Floats
    squares: Floats

    @classmethod
    def of(cls, contacts: Floats) -> "ContactScores":
        return cls(contacts.sum(axis=0), contacts.T @ contacts)

    def joined(self, other: "ContactScores") -> "ContactScores":
        return ContactScores(self.total + other.total, self.squares + other.squares)


class PersonScores(NamedTuple):
    """Someone whose evidence a phone counts: their row of `Scores`, and their groups."""

    value: float
    own: Floats
    sent: Floats
    calibration: Floats
    groups: Sequence[Membership]

    @classmethod
    def of(cls, scores: Scores, row: int, groups: Sequence[Membership]) -> "PersonScores":
        value, own, sent, _, _, calibration = scores
        return cls(value[row], own[row], sent[row], calibration[row], groups)


class Assembler(Scorer):
    """Makes messages around `values`. They say nothing of a block that `accepted` lacks."""

    def __init__(
        self, layout: Layout, values: Floats, types: int, accepted: Schema | None = None
    ) -> None:
        super().__init__(layout, values, types)
        self._point = layout.coordinates(values)
        self._to_coordinates = layout.projection / np.sum(layout.projection**2, axis=0)
        # Each value's second derivative in its root, over its first.
        convexity = np.where(layout.arcsine, 2 / np.tan(2 * self.roots), 1 / self.roots)
        for block in layout.blocks.values():
            if block.quantity.recurrent:
                convexity[block.values] = 0
        # Few cells of a Hessian depend on it, and they are found as places in the flat matrix.
        basis, size = self._to_coordinates, layout.dimension
        rows, columns = np.nonzero(np.abs(basis.T) @ np.abs(basis))
        self._within_blocks = rows * size + columns
        self._convexity = basis[:, rows] * basis[:, columns] * convexity[:, None]
        self._within_shedding = np.add.outer(self.shedding * size, self.shedding).ravel()
        self._hazard_hessians = self.hazard_hessians.reshape(len(self._within_shedding), -1)
        self._accepted = layout.coordinates_of(dict((accepted or layout.schema).blocks))
        self._allows_for_habits = (
            min(self.curves.logged_onsets, self.curves.logged_negatives) < 1 - 1e-9
        )
        of_spread = [name for name, block in layout.blocks.items() if block.quantity.of_spread]
        self._of_the_illness = self._accepted & ~layout.coordinates_of(of_spread)

    def memberships(
        self, group: GroupScores, own: Floats, weights: Floats, phones: int, home: bool
    ) -> list[Membership]:
        """One for each member, the `phones` first.

        `own` has each one's `Scores.own`, and `weights` their `(members, members, steps)` contact.
        """
        sent, members = trusted_gradients(group.sent, weights, phones, self.curves), len(own)
        scores, edges = own @ self._to_coordinates, sent @ self.hazard_jacobian.T
        whole = scores.sum(axis=0)
        whole[self.shedding] += edges.sum(axis=(0, 1))
        scores[:, self.shedding] += edges.sum(axis=0) + edges.sum(axis=1)
        rings, unseen = loops.rings_in_group(weights, phones, self.curves), members - phones
        return [
            Membership(
                group.value / members, out, infected, whole, score, phones, unseen, home, ring
            )
            for out, infected, score, ring in zip(
                sent.sum(axis=1), group.infected, scores, rings, strict=True
            )
        ]

    def _information(self, owner: PersonScores, contacts: ContactScores) -> Floats:
        alone = owner.own @ self._to_coordinates
        touching = alone + sum(group.own - alone for group in owner.groups)
        touching[self.shedding] += contacts.total
        products = [(touching, touching)]
        for group in owner.groups:
            whole, member = group.whole, group.own
            others, elsewhere = whole - member, touching - member
            products += [(whole, whole / group.phones), (member, -member)]
            products += [(others, elsewhere), (elsewhere, others)]
        left, right = np.array(products).swapaxes(0, 1)
        information: Floats = left.T @ right
        # Each contact is squared on both phones, and must count once.
        information.ravel()[self._within_shedding] -= contacts.squares.ravel() / 2
        return information

    def message(
        self,
        owner: PersonScores,
        dependants: Sequence[PersonScores],
        contacts: ContactScores,
        infected: float,
        routes: Floats,
        rings: float,
        **tallies: float,
    ) -> Likelihood:
        """The phone's log-likelihood as a quadratic, with its tallies.

        `dependants` are housemates with no phone. The rest is the owner's: their chance of having
        been `infected`, their row of `by_route`, and the `rings` that they are on among pairs.
        """
        people = [owner, *dependants]
        parts: list[PersonScores | Membership] = [
            *people,
            *(g for each in people for g in each.groups),
        ]
        own, sent = sum(each.own for each in people), sum(each.sent for each in parts)
        gradient = own @ self._to_coordinates
        gradient[self.shedding] += self.hazard_jacobian @ sent
        hessian = -self._information(owner, contacts)
        # A likelihood is nearly linear in each value, and a value is not linear in its root.
        hessian.ravel()[self._within_blocks] += own @ self._convexity
        hessian.ravel()[self._within_shedding] += self._hazard_hessians @ sent
        crowded = any(group.unseen > MOST_UNSEEN_MEMBERS for group in owner.groups)
        if not (kept := self._of_the_illness if crowded else self._accepted).all():
            gradient, hessian = gradient * kept, hessian * np.outer(kept, kept)
        at_home, elsewhere = (
            sum(group.infected for group in owner.groups if group.home == home)
            for home in (True, False)
        )
        looped = loops.looped_share(rings, sum(group.rings for group in owner.groups))
        return Likelihood.expanded(
            self.layout.schema,
            self._point,
            sum(each.value for each in parts),
            gradient,
            hessian,
            phones=1,
            looped_infections=infected * looped,
            freezable_infections=infected,
            habit_infections=infected * self._allows_for_habits,
            **route_tallies(infected, at_home, routes + np.array([elsewhere, 0, 0])),
            **dict(zip(CALIBRATION, owner.calibration.tolist(), strict=True)),
            **tallies,
        )
