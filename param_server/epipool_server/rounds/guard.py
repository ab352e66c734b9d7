"""Keeping phones from a round that moves further than honest evidence could."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from epipool_models.errors import FormatError
from epipool_models.findings import Finding
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import periods
from epipool_server.refit.convergence import is_well_expanded
from epipool_server.refit.method_error import error_multiple
from epipool_server.refit.posterior import is_fixed

if TYPE_CHECKING:
    from epipool_server.refit import Refit

VERSION = 1

# Judgements. A smaller pool still jumps from round to round.
_LEAST_INFECTIONS = 100
# Times the limit. A move up to this may be a real change, and is let in by parts after a day.
_PLAUSIBLE = 4.0
_TRIES = 5

Summary = Mapping[str, Mapping[str, Any]]


DEFERRED = Finding(
    "deferred",
    "The latest evidence moves the estimates so far that only part of it is counted yet.",
    "Wait for the next rounds. The operator can accept it all at once, or void it.",
)


class HeldBack(Exception):
    """The round moves too far to be published."""


def _largest_move(before: Summary, found: Publication, multiple: float = 1.0) -> tuple[float, str]:
    """In earlier SDs, and that summary's key.

    In a very large pool the unit is the method's error, or where that is not known, a `multiple`
    of the SD. Otherwise any real change would be too far.
    """

    def unit(row: Mapping[str, float]) -> float:
        return max(row["sd"], row.get("method_error", multiple * row["sd"]))

    after = found.report["summary"]
    moves = (
        (abs(after[key]["mean"] - row["mean"]) / unit(row), key)
        for key, row in before.items()
        if key in after and not is_fixed(row)
    )
    return max(moves, default=(0.0, ""))


def _is_large(publication: Publication) -> bool:
    return bool(publication.report["evidence"]["infections"] >= _LEAST_INFECTIONS)


class Guard(NamedTuple):
    """What one round tells the next.

    armed: whether the pool has ever been large and steady enough to tell what is too far.
    deferred: the part of the round's sums that its posterior leaves out.
    """

    armed: bool = False
    deferred: Likelihood = Likelihood.zero()

    def used(self, pooled: Likelihood) -> Likelihood:
        if not self.deferred:
            return pooled
        return (periods.rounded(pooled) - self.deferred).dated(pooled.daily)

    def after(
        self, publication: Publication, previous: Publication | None = None, limit: float = 0.0
    ) -> "Guard":
        """`previous` is given if the round had new messages.

        A private pool can take many epochs to converge. It is steady enough as soon as a round
        keeps within the `limit`, and would be open to attack if the guard waited for more.
        """
        steady = _is_large(publication) and is_well_expanded(publication)
        if previous and _is_large(previous):
            steady |= _largest_move(previous.report["summary"], publication)[0] < limit
        return self._replace(armed=self.armed or steady)

    def limited(
        self,
        refit: Callable[[Likelihood], "Refit"],
        before: Summary,
        pools: tuple[Likelihood, Likelihood],
        limit: float,
        waited: bool,
    ) -> tuple["Refit", "Guard"]:
        """A refit within `limit` of `before`. `pools` are the last round's sums and this one's.

        Raises HeldBack, unless the move is plausible and has `waited` a day for the operator.
        """
        held, pooled = pools
        found = refit(pooled)
        multiple = error_multiple(held)
        (move, key), share = _largest_move(before, found.publication, multiple), 1.0
        if move <= limit:
            return found, Guard(self.armed)
        if not (waited or self.deferred) or move > _PLAUSIBLE * limit:
            raise HeldBack(
                f"{key} would move by {move:.1f} SD, and the limit is {limit:g} (--hold-sds)"
            )
        # With a share of 0, what moves is the server's reading of evidence that it has already let
        # in. Holding that back would hold every later round too.
        for tries_left in reversed(range(_TRIES + 1)):
            share *= 0.8 * limit / move * bool(tries_left)
            guard = Guard(self.armed, periods.rounded(pooled - self.used(held), 1 - share))
            found = refit(guard.used(pooled))
            if (move := _largest_move(before, found.publication, multiple)[0]) <= limit:
                break
        return found, guard

    def encode(self) -> bytes:
        deferred = periods.to_json(self.deferred)
        return json.dumps({"version": VERSION, "armed": self.armed, "deferred": deferred}).encode()

    @classmethod
    def of_round(cls, publication: Publication, stored: bytes | None) -> "Guard":
        if not stored:  # by an earlier release
            return cls().after(publication)
        if (document := json.loads(stored))["version"] != VERSION:
            raise FormatError(f"this release reads a guard of version {VERSION}")
        return cls(document["armed"], periods.from_json(document["deferred"]))
