"""A phone's quadratic, from the scores of its owner and of all that they touch (docs/method.md).

The variance of the pooled gradient is the information, and it is a sum over pairs of scores. Each
phone takes the pairs that share its owner or one of their groups, so no covariance among
housemates is left out, and no second derivative has to pass from phone to phone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epipool_client.inference.derivatives.scores import Scorer
from epipool_client.inference.derivatives.trusted import MOST_UNSEEN_MEMBERS, about_the_illness
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class Own(NamedTuple):
    """What one phone adds to the gradient: the fields of `Scores`, summed over its people."""

    value: float
    own: Floats
    sent: Floats

    def joined(self, other: "Own") -> "Own":
        return Own(self.value + other.value, self.own + other.own, self.sent + other.sent)


class Membership(NamedTuple):
    """In coordinates.

    whole: the score of all the group's members, and of all contact among them.
    own: of this member, and of their contact with the others.
    phones, unseen: how many of the members have a phone, and how many do not.
    """

    whole: Floats
    own: Floats
    phones: int
    unseen: int


class Outside(NamedTuple):
    """The summed scores of someone's contacts with strangers and partners, and their squares."""

    total: Floats
    squares: Floats

    @classmethod
    def of(cls, contacts: Floats) -> "Outside":
        return cls(contacts.sum(axis=0), contacts.T @ contacts)

    def joined(self, other: "Outside") -> "Outside":
        return Outside(self.total + other.total, self.squares + other.squares)


class Expander(Scorer):
    def __init__(self, layout: Layout, values: Floats, types: int) -> None:
        super().__init__(layout, values, types)
        self._point = layout.coordinates(values)
        blocks = layout.blocks.values()
        gains = np.concatenate([np.full(len(block.basis), block.gain) for block in blocks])
        self._to_coordinates = layout.projection / np.c_[gains**2]
        arcsine = np.concatenate([np.full(len(block.basis), block.arcsine) for block in blocks])
        # Each value's second derivative in its root, over its first.
        self._bend = np.where(arcsine, 2 / np.tan(2 * self.roots), 1 / self.roots)

    def memberships(self, own: Floats, slopes: Floats, phones: int) -> list[Membership]:
        """From each member's `Scores.own`, and the `Ties.slopes` among them."""
        scores, ties = own @ self._to_coordinates, slopes @ self.hazard_slopes.T
        whole = scores.sum(axis=0)
        whole[self.shedding] += ties.sum(axis=(0, 1))
        scores[:, self.shedding] += ties.sum(axis=0) + ties.sum(axis=1)
        return [Membership(whole, score, phones, len(own) - phones) for score in scores]

    def _information(self, own: Floats, outside: Outside, groups: Sequence[Membership]) -> Floats:
        alone = own @ self._to_coordinates
        touching = alone + sum(group.own - alone for group in groups)
        touching[self.shedding] += outside.total
        information = np.outer(touching, touching)
        # Each contact is squared on both phones, and must count once.
        information[self.shedding, self.shedding] -= outside.squares / 2
        for whole, member, phones, _ in groups:
            across = np.outer(whole - member, touching - member)
            information += np.outer(whole, whole / phones) - np.outer(member, member)
            information += across + across.T
        return np.asarray(information)

    def likelihood(
        self,
        counted: Own,
        own: Floats,
        outside: Outside,
        groups: Sequence[Membership],
        **tallies: float,
    ) -> Likelihood:
        """`own` is the owner's `Scores.own`, where `counted` has their dependants' too."""
        gradient = counted.own @ self._to_coordinates
        gradient[self.shedding] += self.hazard_slopes @ counted.sent
        # A likelihood is nearly linear in each value, and a value is not linear in its root.
        hessian = (self._to_coordinates.T * (counted.own * self._bend)) @ self._to_coordinates
        hessian[self.shedding, self.shedding] += self.hazard_bends @ counted.sent
        hessian -= self._information(own, outside, groups)
        if any(group.unseen > MOST_UNSEEN_MEMBERS for group in groups):
            kept = about_the_illness(self.layout)
            gradient, hessian = gradient * kept, hessian * np.outer(kept, kept)
        return Likelihood.expanded(self._point, counted.value, gradient, hessian, **tallies)
