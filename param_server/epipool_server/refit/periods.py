"""A pool's evidence, cut into periods (docs/method.md).

Messages are differences, so the pool at a boundary, taken from the pool at the next, is the
likelihood of the evidence between them, given all that came before.
"""

import base64
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.policy import OperatorPolicy
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema
from epipool_server.refit.convergence import is_well_expanded

# Judgements. Less than this says too little to be a period.
_LEAST_INFECTIONS, _LEAST_DAYS = 50, 4
# Older periods are merged, so that a refit's cost is bounded.
_MOST_BOUNDARIES, _NEVER_MERGED = 20, 10
# Phones keep expanding about ten weeks of evidence afresh.
_RECENT_DAYS, _RECENT_INFECTIONS = 63, 500
_LIKELY = _MOST = 0.8
# Infections since a jump. Frozen evidence is never corrected, and with contacts the point of
# expansion ran away in towns that froze with a few hundred.
_LEAST_TO_FREEZE = 700
_UNWATCHED_DAYS = 7  # that phones tally before they start


def rounded(likelihood: Likelihood, times: float = 1.0) -> Likelihood:
    """A multiple of its terms, in floating point and without its tallies by date."""
    return Likelihood(likelihood.schema, likelihood.terms.astype(float) * times)


def to_json(likelihood: Likelihood) -> dict[str, Any]:
    terms = base64.b64encode(likelihood.terms.astype("<f8").tobytes()).decode()
    return {"schema": likelihood.schema.to_json(), "terms": terms}


def from_json(document: Mapping[str, Any]) -> Likelihood:
    terms = np.frombuffer(base64.b64decode(document["terms"]), "<f8")
    return Likelihood(Schema.from_json(document["schema"]), terms)


class Evidence(NamedTuple):
    """Of one period, which begins on the day `start`. It was last expanded at `point`.

    `first_point` is where it was expanded when it ended, if that was elsewhere.
    """

    start: int
    likelihood: Likelihood
    point: Floats
    first_point: Floats | None = None


class Boundary(NamedTuple):
    """day: the first of the period that follows.
    before: the pool until then.
    point: where that was expanded, in its coordinates.
    jump: the chance that the disease or its logging changed here, as the last refit found it.
    latest: where phones have since expanded that evidence afresh, if they have.
    """

    day: int
    before: Likelihood
    point: Sequence[float]
    jump: float = 0.0
    latest: Sequence[float] = ()


def _thinned(start: int, boundaries: list[Boundary]) -> list[Boundary]:
    """Without the one that parts the shortest periods for their age, unless it marks a change."""
    if len(boundaries) <= _MOST_BOUNDARIES:
        return boundaries
    days = [start, *(each.day for each in boundaries)]
    worth = [
        (days[at + 2] - days[at]) / (days[-1] - each.day) * (1 + 1e3 * each.jump**2)
        for at, each in enumerate(boundaries[:-_NEVER_MERGED])
    ]
    least = int(np.argmin(worth))
    return boundaries[:least] + boundaries[least + 1 :]


class Periods(NamedTuple):
    """`start` is the first day with evidence, and `end` that of the latest round.

    `point` is where that round's sums were expanded, and so one step behind what it published.
    """

    start: int | None = None
    end: int = 0
    boundaries: Sequence[Boundary] = ()
    point: Sequence[float] = ()

    def advanced(
        self, day: int, previous: Publication, held: Likelihood, policy: OperatorPolicy
    ) -> "Periods":
        """For a round on `day`. `held` is the pool as `previous` published it."""
        if not held:
            return Periods(previous.day, day)
        start, boundaries = self.start, list(self.boundaries)
        if start is None:  # a pool of an earlier release
            dated = held.daily.trimmed().days
            start = min(dated.start + _UNWATCHED_DAYS, previous.day) if dated else previous.day
        opened, infections = start, held.tally("infections")
        if boundaries:
            opened = boundaries[-1].day
            infections -= boundaries[-1].before.tally("infections")
        due = 0 < policy.period <= previous.day - opened and infections >= _LEAST_INFECTIONS
        # In a young pool, the next messages would mostly correct the first ones.
        due = due and bool(boundaries or is_well_expanded(previous))
        if due or any(opened < declared <= previous.day for declared in policy.changes):
            layout = previous.layout
            point = self.point or layout.coordinates(previous.expansion).tolist()
            before = rounded(held.placed(layout.schema))
            boundaries.append(Boundary(previous.day, before, point))
        return Periods(start, day, _thinned(start, boundaries))

    def expanded(self, schema: Schema, point: Floats, frozen: bool) -> "Periods":
        """After a round at `point`. Unless `frozen`, phones moved their old evidence there."""

        def moved(each: Boundary) -> Boundary:
            if frozen or each.day <= self.end - _RECENT_DAYS:
                return each
            return each._replace(latest=schema.moved(point, each.before.schema).tolist())

        return self._replace(point=point.tolist(), boundaries=[*map(moved, self.boundaries)])

    def without(self, withdrawals: Likelihood) -> "Periods":
        """Withdrawals are taken from each period in proportion to the exposures that they date."""
        if not withdrawals:
            return self
        dated = withdrawals.daily
        exposed = np.abs(dated.tally("exposed"))

        def moved(boundary: Boundary) -> Boundary:
            # An exposure shows about a week later.
            share = exposed[np.array(dated.days) < boundary.day - 7].sum() / (exposed.sum() + 1e-9)
            part = rounded(withdrawals.placed(boundary.before.schema), share)
            return boundary._replace(before=boundary.before + part)

        return self._replace(boundaries=[*map(moved, self.boundaries)])

    def recent(self, pooled: Likelihood) -> Likelihood:
        """The evidence that phones may still be expanding afresh."""
        for each in reversed(self.boundaries):
            enough = pooled.tally("infections") - each.before.tally("infections")
            if each.day <= self.boundaries[-1].day - _RECENT_DAYS and enough >= _RECENT_INFECTIONS:
                return rounded(pooled) - each.before.placed(pooled.schema)
        return pooled

    def freeze(self, pooled: Likelihood) -> bool:
        """Whether phones should stop expanding old evidence afresh, and enough of them can."""
        since, recent = self.end - _RECENT_DAYS - 14, self.recent(pooled)
        jumps = [each for each in self.boundaries if each.jump > _LIKELY and each.day >= since]
        least = _LEAST_TO_FREEZE * (pooled.tally("contact_weight") > 0)
        return (
            bool(jumps)
            and pooled.tally("infections") - jumps[0].before.tally("infections") >= least
            and recent.tally("freezable_infections") > _MOST * recent.tally("infections")
        )

    def current_infections(self, pooled: Likelihood) -> float:
        """The expected number since the last jump."""
        current = counted = 0.0
        for each in self.boundaries:
            so_far = each.before.tally("infections")
            current, counted = (current + so_far - counted) * (1 - each.jump), so_far
        return current + pooled.tally("infections") - counted

    @property
    def _last_length(self) -> int:
        return int(np.diff([self.start or 0, *(each.day for each in self.boundaries)])[-1])

    def evidence(self, pooled: Likelihood, point: Floats) -> list[Evidence]:
        """Each period's, in the coordinates of `pooled`, which was last expanded at `point`.

        A period's first days stay with the one before, as their curvature alone is mostly noise.
        """
        schema, ends = pooled.schema, self.boundaries
        if ends and self.end - ends[-1].day < min(_LEAST_DAYS, self._last_length / 2):
            ends = ends[:-1]
        starts = [self.start or 0, *(each.day for each in ends)]
        pools = [
            rounded(pooled, 0),
            *(each.before.placed(schema) for each in ends),
            rounded(pooled),
        ]
        sums = [after - before for before, after in pairwise(pools)]
        latest = [e.before.schema.moved(np.array(e.latest or e.point), schema) for e in ends]
        first = [e.before.schema.moved(np.array(e.point), schema) for e in ends]
        return [*map(Evidence, starts, sums, [*latest, point], [*first, None])]

    def with_jumps(self, jumps: Sequence[float]) -> "Periods":
        pairs = zip(self.boundaries, [*jumps, 0.0], strict=False)
        return self._replace(boundaries=[each._replace(jump=jump) for each, jump in pairs])

    def to_json(self) -> dict[str, Any]:
        boundaries = [each._asdict() | {"before": to_json(each.before)} for each in self.boundaries]
        return self._asdict() | {"boundaries": boundaries}

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Periods":
        """Version 4 of the refit's state also said which rounds were frozen."""

        def built(kind: Any, fields: Mapping[str, Any], **more: Any) -> Any:
            return kind(**{name: x for name, x in fields.items() if name != "frozen"} | more)

        boundaries = [
            built(Boundary, each, before=from_json(each["before"]))
            for each in document["boundaries"]
        ]
        periods: Periods = built(cls, document, boundaries=boundaries)
        return periods
