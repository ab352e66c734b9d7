"""Whether a round has settled, and if not, why. A live server and a study have this one verdict."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epipool_models.curves import Floats
from epipool_models.quadratic.likelihood import ROUTES, Likelihood
from epipool_server.refit.surface import Surface

# The error from extrapolating, in posterior SDs.
MAX_STRAIN = 0.25

# In a network the curvature is approximate, so the posterior must lie near the expansion: this many
# standard errors, over all the parameters together.
MAX_STEP = 2.0

# Above this share of contact, repeats that nobody matched bias what is learnt.
MAX_UNMATCHED_SHARE = 0.1

# The looped share, times the root of the infections. Here the score of shedding is off by one to
# three standard errors (docs/validation.md).
MAX_LOOPED = 4.0

# The default threshold moved that share by 0.2 to 0.5 SD in simulated towns of 500 infections. If
# that is all bias, it reaches 2 SD here.
MAX_QUIET_INFECTIONS = 20_000

MAX_BEYOND_SPAN = 0.01

# Of draws, lying where the surface has turned upward curvature downward.
MAX_BEYOND_TRUST = 0.1

# In SDs: a summary may go this far and come back with no new evidence.
MAX_SWING = 0.2

# Short steps that neither turn nor shrink add up to a long way.
_DRIFT = 0.75

_AMOUNTS = ("phones", "infections", "contact_weight")

Summary = Mapping[str, Mapping[str, Any]]


class Attempt(NamedTuple):
    """What it took to sample a round."""

    tethered: bool = False
    made_concave: bool = False
    brief: bool = False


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


class Reach(NamedTuple):
    """How far a posterior lies from where the pool describes it.

    step: from this round's expansion, in standard errors.
    extrapolation: the same, or from where the pool's messages were expanded if that is further.
    beyond_span: the share of incubation periods that the span cuts off.
    beyond_trust: the share of draws where upward curvature has been turned downward.
    """

    step: float
    extrapolation: float
    strain: float
    beyond_span: float
    beyond_trust: float

    @property
    def excess(self) -> float:
        """The distance as a multiple of what is allowed: up to 1 can be settled."""
        return max(self.step / MAX_STEP, self.strain / MAX_STRAIN)


class Course(NamedTuple):
    """How the latest rounds have gone.

    excess: the last round's `Reach.excess`.
    drifting: for how many rounds the posterior has taken like steps in one direction.
    moves: each summary's change in the last round, in its SDs.
    amounts: of evidence, in each of the last three rounds, oldest first.
    swinging: the summaries that went one way and came back further than new evidence explains.
    """

    excess: float = 0.0
    drifting: int = 0
    moves: Mapping[str, float] = {}
    amounts: Sequence[Sequence[float]] = ()
    swinging: Mapping[str, float] = {}

    @property
    def at_rest(self) -> bool:
        """Whether further rounds on the same evidence have nothing to mend."""
        return self.excess <= 1 and not self.drifting and not self.swinging


def strain_of(squared_distance: float, infections: float) -> float:
    """A rough size, in posterior SDs, of the error from extrapolating the quadratic.

    It grows with the square of the distance and shrinks with the root of the evidence.
    """
    return squared_distance / math.sqrt(4 * max(infections, 1))


def reach_of(
    pooled: Likelihood, surface: Surface, centre: Floats, draws: Floats, beyond_span: float
) -> Reach:
    """`centre` and `draws` are the posterior's, in coordinates."""
    # Upward curvature can cancel in the pool's own measure, but not in the surface's.
    squared_step = max(surface.squared_distance(centre), 0)
    squared = max(abs(pooled.extrapolation(centre)), squared_step)
    return Reach(
        math.sqrt(squared_step),
        math.sqrt(squared),
        strain_of(squared, pooled.tally("infections")),
        beyond_span,
        float((surface.gain(draws) > surface.trust).mean()),
    )


def moves_between(before: Summary, after: Summary) -> dict[str, float]:
    """In SDs of `after`. A fixed quantity, which has no spread beyond rounding, is left out."""
    return {
        key: (row["mean"] - before[key]["mean"]) / row["sd"]
        for key, row in after.items()
        if key in before and row["sd"] > 1e-9 * abs(row["mean"])
    }


def _allowed_swing(amounts: Sequence[Sequence[float]]) -> float:
    """New evidence that is a share `s` of the whole moves a posterior by about `sqrt(s)` SDs.

    The share is taken over two rounds, in which a swing of the count of infections cancels.
    """
    pairs = zip(amounts[0], amounts[-1], strict=True)
    share_a_round = max(0, *((new - old) / max(new, 1) for old, new in pairs)) / 2
    return math.hypot(MAX_SWING, 2 * math.sqrt(share_a_round))


def next_course(
    last: Course, pooled: Likelihood, reach: Reach, alignment: float, moves: Mapping[str, float]
) -> Course:
    amounts = [*last.amounts[-2:], [pooled.tally(name) for name in _AMOUNTS]]
    allowed = _allowed_swing(amounts)
    swinging = {
        key: size
        for key, move in moves.items()
        if move * (earlier := last.moves.get(key, 0)) < 0
        if (size := min(abs(move), abs(earlier))) > allowed
    }
    # Within a standard error the direction is noise, and a long step is a cause of its own.
    drifts = alignment > _DRIFT and reach.step > 1 and _DRIFT * last.excess < reach.excess < 2
    return Course(reach.excess, last.drifting + 1 if drifts else 0, moves, amounts, swinging)


def unmatched_causes(unmatched_weight: float, contact_weight: float) -> list[str]:
    share = unmatched_weight / max(contact_weight, 1)
    return [
        f"{min(share, 1):.0%} of contact is between people who meet repeatedly but are not "
        "matched as known pairs, which biases the estimates"
    ] * (share > MAX_UNMATCHED_SHARE)


def looped_share(pooled: Likelihood) -> float:
    return min(max(pooled.tally("looped_infections") / max(pooled.tally("infections"), 1), 0), 1)


def _loop_causes(pooled: Likelihood) -> list[str]:
    """Their bias stays as the pool grows, so in SDs it grows with the root of the evidence."""
    share = looped_share(pooled)
    return [
        f"{share:.0%} of the evidence comes from loops, which biases the estimates by more than "
        "their intervals allow: people who all know each other are not solved as a group (they "
        "formed none, or are over 12), or infection often passes round a group with no onset seen"
    ] * (share * math.sqrt(max(pooled.tally("infections"), 0)) > MAX_LOOPED)


def _first_release_causes(pooled: Likelihood) -> list[str]:
    """Its phones tally no routes. A judgement: what they miss does as much harm as a loop."""
    infections = max(pooled.tally("infections"), 1)
    routed = sum(pooled.tally(f"{route}_infections") for route in ROUTES)
    share, unseen = 1 - routed / infections, pooled.tally("unseen_infections") / max(routed, 1)
    return [
        f"{share:.0%} of infections are on phones of the first release, which blame logged "
        "contacts for what people without the app pass on"
    ] * (share * unseen * math.sqrt(infections) > MAX_LOOPED)


def _threshold_causes(pooled: Likelihood) -> list[str]:
    return [
        "unpublished keys raise the asymptomatic share by about 0.01, which in a pool this large "
        "is more than its interval allows"
    ] * (pooled.tally("quiet_assumed") > 0 and pooled.tally("infections") > MAX_QUIET_INFECTIONS)


def _movement_causes(reach: Reach, course: Course) -> list[str]:
    found = []
    if course.drifting:
        found.append(
            "the posterior drifts the same way each round, as when the data cannot tell two "
            "quantities apart; if one is known, such as the incubation period, give it as a prior"
        )
    elif reach.step > MAX_STEP:
        found.append(f"the posterior still moved by {reach.step:.1f} standard errors")
    if course.swinging:
        key, size = max(course.swinging.items(), key=lambda item: item[1])
        found.append(
            f"the posterior swings from round to round: {key} went {size:.1f} SD one way and "
            "came back, which is more than new evidence explains"
        )
    return found


def span_causes(beyond_span: float) -> list[str]:
    return [f"{beyond_span:.0%} of incubation periods are longer than the model's span"] * (
        beyond_span > MAX_BEYOND_SPAN
    )


def causes(pooled: Likelihood, attempt: Attempt, reach: Reach, course: Course) -> list[str]:
    """Why the intervals should not be relied on, in words; empty when they can be."""
    if not pooled:
        return []
    found = []
    if attempt.tethered:
        found.append("this round's move was limited, which narrows the intervals")
    if attempt.made_concave:
        found.append(
            "the pooled likelihood could be sampled only with its upward curvature reversed"
        )
    if reach.strain > MAX_STRAIN:
        found.append("the posterior is far from where phones expanded their likelihoods")
    elif reach.beyond_trust > MAX_BEYOND_TRUST:
        found.append("the evidence is too weak: the posterior is wider than the quadratic reaches")
    found += _movement_causes(reach, course)
    found += unmatched_causes(pooled.tally("unmatched_weight"), pooled.tally("contact_weight"))
    found += _loop_causes(pooled) + _first_release_causes(pooled) + _threshold_causes(pooled)
    found += span_causes(reach.beyond_span)
    if attempt.brief:
        found.append("the sampler ran only briefly")
    return found
