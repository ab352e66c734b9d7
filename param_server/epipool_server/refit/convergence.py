"""Whether a round has settled, and if not, why. A live server and a study have this one verdict."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import ROUTES, Likelihood
from epipool_server.refit.method_error import error_multiple

# Distances from the mode, in standard errors over all the parameters together. A study's rounds
# stop at the first. A live pool's mode moves with each day's evidence, and may be at the second.
CONVERGED, MAX_DISTANCE = 0.3, 2.0

# The error from extrapolating, in posterior SDs.
MAX_STRAIN = 0.25

# Above this share of contact, repeats that nobody matched bias what is learnt.
MAX_UNMATCHED_SHARE = 0.1

# The looped share, times the root of the infections. Here the score of shedding is off by one to
# three standard errors (docs/validation.md).
MAX_LOOPED = 4.0

MAX_BEYOND_SPAN = 0.01

Summary = Mapping[str, Mapping[str, Any]]


class Noise(NamedTuple):
    """What a private pool has added: the SD of a day's exposures, if any, and causes for doubt.

    hidden: vectors, in base64, whose outer products add up to the curvature that noise hid.
    most_reports: in any epoch so far.
    """

    daily_sd: float
    causes: Sequence[str]
    hidden: Sequence[str] = ()
    most_reports: int = 0


NO_NOISE = Noise(0.0, ())


def _root_of_evidence(pooled: Likelihood) -> float:
    """What a fixed bias is multiplied by, when it is measured against the error that matters."""
    return math.sqrt(max(pooled.tally("infections"), 1)) / error_multiple(pooled)


class Reach(NamedTuple):
    """How far a posterior lies from where the pool describes it.

    In a very large pool, the method's error takes the place of the standard error.

    distance: from this round's point of expansion to the mode, in standard errors.
    extrapolation: the same, or from where the pool's messages were expanded if that is further.
    strain: a rough size, in posterior SDs, of the error from extrapolating the quadratic so far.
    beyond_span: the share of incubation periods that the span cuts off.
    """

    distance: float
    extrapolation: float
    strain: float
    beyond_span: float

    @classmethod
    def of(cls, pooled: Likelihood, distance: float, mode: Floats, beyond_span: float) -> "Reach":
        """`mode` is in coordinates."""
        squared = max(abs(pooled.extrapolation(mode)) / error_multiple(pooled) ** 2, distance**2)
        strain = squared / (2 * _root_of_evidence(pooled))
        return cls(distance, math.sqrt(squared), strain, beyond_span)


def moves_between(before: Summary, after: Summary) -> dict[str, float]:
    """In SDs of `after`. A fixed quantity, which has no spread beyond rounding, is left out."""
    return {
        key: (row["mean"] - before[key]["mean"]) / row["sd"]
        for key, row in after.items()
        if key in before and row["sd"] > 1e-9 * abs(row["mean"])
    }


def unmatched_causes(unmatched_weight: float, contact_weight: float) -> list[str]:
    share = unmatched_weight / max(contact_weight, 1)
    return [
        f"{min(share, 1):.0%} of contact is between people who meet repeatedly but are not "
        "matched as known pairs, which biases the estimates"
    ] * (share > MAX_UNMATCHED_SHARE)


def looped_share(pooled: Likelihood) -> float:
    return min(max(pooled.tally("looped_infections") / max(pooled.tally("infections"), 1), 0), 1)


def _loop_causes(pooled: Likelihood) -> list[str]:
    share = looped_share(pooled)
    return [
        f"{share:.0%} of the evidence comes from loops, which biases the estimates by more than "
        "their intervals allow: people who all know each other are not solved as a group (they "
        "formed none, or are over 12), or infection often passes round a group with no onset seen"
    ] * (share * _root_of_evidence(pooled) > MAX_LOOPED)


def _first_release_causes(pooled: Likelihood) -> list[str]:
    """Its phones tally no routes. A judgement: what they miss does as much harm as a loop."""
    infections = max(pooled.tally("infections"), 1)
    routed = sum(pooled.tally(f"{route}_infections") for route in ROUTES)
    share, unseen = 1 - routed / infections, pooled.tally("unseen_infections") / max(routed, 1)
    return [
        f"{share:.0%} of infections are on phones of the first release, which blame logged "
        "contacts for what people without the app pass on"
    ] * (share * unseen * _root_of_evidence(pooled) > MAX_LOOPED)


def span_causes(beyond_span: float) -> list[str]:
    return [f"{beyond_span:.0%} of incubation periods are longer than the model's span"] * (
        beyond_span > MAX_BEYOND_SPAN
    )


def causes(pooled: Likelihood, reach: Reach, brief: bool = False) -> list[str]:
    """Why the intervals should not be relied on, in words; empty when they can be."""
    if not pooled:
        return []
    found = []
    if reach.distance > MAX_DISTANCE:
        found.append(f"the posterior is still moving, by {reach.distance:.1f} standard errors")
    elif reach.strain > MAX_STRAIN:
        found.append("the posterior is far from where phones expanded their likelihoods")
    found += unmatched_causes(pooled.tally("unmatched_weight"), pooled.tally("contact_weight"))
    found += _loop_causes(pooled) + _first_release_causes(pooled)
    found += span_causes(reach.beyond_span)
    return found + ["the sampler ran only briefly"] * brief
