"""Whether a round has settled, and if not, why. A live server and a study have this one verdict."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import ROUTES
from epipool_server.refit.method_error import error_multiple
from epipool_server.refit.posterior import is_fixed

# Judgements, checked by `python -m validation settling replay`.
# Distances from the mode, in standard errors over all the parameters together. A study's rounds
# stop at the first. A live pool's mode moves with each day's evidence, and may be at the second.
CONVERGED, MAX_DISTANCE = 0.3, 2.0

# Judgements. The first is in posterior SDs: a 95% interval that is out by this much covers 94%.
MAX_APPROXIMATION_ERROR = 0.25
MAX_UNMATCHED_SHARE = 0.1  # of contact
MAX_BEYOND_SPAN = 0.01  # of incubation periods

# The looped share, times the root of the infections. Here the score of shedding is off by one to
# three standard errors (docs/validation.md).
MAX_LOOPED = 4.0

Summary = Mapping[str, Mapping[str, Any]]


class Noise(NamedTuple):
    """What a private pool has added: the SD of a day's exposures, if any, and its findings."""

    daily_sd: float
    findings: Sequence[Finding]


NO_NOISE = Noise(0.0, ())


def _root_of_evidence(pooled: Likelihood) -> float:
    """What a fixed bias is multiplied by, when it is measured against the error that matters."""
    return math.sqrt(max(pooled.tally("infections"), 1)) / error_multiple(pooled)


class Distances(NamedTuple):
    """How far a posterior lies from where the pool describes it.

    In a very large pool, the method's error takes the place of the standard error.

    distance: from this round's point of expansion to the mode, in standard errors.
    extrapolation: the same, or from where the pool's messages were expanded if that is further.
    approximation_error: a rough size, in posterior SDs, of the quadratic's error so far out.
    beyond_span: the share of incubation periods that the span cuts off.
    """

    distance: float
    extrapolation: float
    approximation_error: float
    beyond_span: float

    @classmethod
    def of(
        cls, pooled: Likelihood, distance: float, mode: Floats | None, beyond_span: float
    ) -> "Distances":
        """`mode` is in coordinates. It is None if old messages are not of the present disease."""
        stale = 0.0 if mode is None else abs(pooled.extrapolation(mode))
        squared = max(stale / error_multiple(pooled) ** 2, distance**2)
        error = squared / (2 * _root_of_evidence(pooled))
        return cls(distance, math.sqrt(squared), error, beyond_span)

    def to_json(self) -> dict[str, float]:
        keys = ("distance", "extrapolation", "strain", "beyond_span")  # as they were released
        return dict(zip(keys, self, strict=True))


def is_well_expanded(publication: Publication) -> bool:
    """Whether its messages were expanded near enough to its mode for their sum to be trusted."""
    return bool(publication.report["diagnostics"].get("strain", 0) <= MAX_APPROXIMATION_ERROR)


def moves_between(before: Summary, after: Summary) -> dict[str, float]:
    """In SDs of `after`. A fixed quantity, which has no spread beyond rounding, is left out."""
    return {
        key: (row["mean"] - before[key]["mean"]) / row["sd"]
        for key, row in after.items()
        if key in before and not is_fixed(row)
    }


def looped_share(pooled: Likelihood) -> float:
    return min(max(pooled.tally("looped_infections") / max(pooled.tally("infections"), 1), 0), 1)


def still_moving(distance: float) -> Finding:
    return Finding(
        "still_moving",
        "The estimates are still moving from round to round.",
        "Wait for the next rounds; in a study, try a larger --max-rounds.",
        f"The point of expansion is {distance:.1f} standard errors from the posterior mode.",
    )


def span_findings(beyond_span: float) -> Iterator[Finding]:
    if beyond_span > MAX_BEYOND_SPAN:
        yield Finding(
            "span_too_short",
            f"About {beyond_span:.0%} of incubation periods are longer than the model's span, so "
            "long delays are underestimated.",
            "Lengthen `days` under [incubation] in the model file. A service needs a new pool.",
        )


def _contact_findings(pooled: Likelihood) -> Iterator[Finding]:
    unmatched = pooled.tally("unmatched_weight") / max(pooled.tally("contact_weight"), 1)
    if unmatched > MAX_UNMATCHED_SHARE:
        yield Finding(
            "unmatched_repeats",
            f"{min(unmatched, 1):.0%} of contact is between people who meet repeatedly but are not "
            "matched as known pairs, which biases the estimates.",
            "Ask users to pair their phones at home and at work. In a study, add a household or "
            "known column, or --match-repeats.",
        )
    evidence, looped = _root_of_evidence(pooled), looped_share(pooled)
    if looped * evidence > MAX_LOOPED:
        yield Finding(
            "loops",
            f"{looped:.0%} of infections are in circles of close contacts where the method cannot "
            "tell who infected whom, which biases the estimates by more than their intervals.",
            "Ask people who all know each other to join as a group, of up to 12. In a study, add "
            "a household column.",
            "Belief propagation is approximate on loops that no group covers, and in groups where "
            "infection often passes round with no onset seen.",
        )
    # The first release tallied no routes. A judgement: what it misses does as much harm as a loop.
    routed = sum(pooled.tally(f"{route}_infections") for route in ROUTES)
    old = 1 - routed / max(pooled.tally("infections"), 1)
    if old * pooled.tally("unseen_infections") / max(routed, 1) * evidence > MAX_LOOPED:
        yield Finding(
            "old_phones",
            f"{old:.0%} of infections are on phones of the first release, which blame logged "
            "contacts for what people without the app pass on.",
            "Ask users to update the app.",
        )


def _ideal_user_findings(pooled: Likelihood, summary: Summary) -> Iterator[Finding]:
    """Unlogged onsets pass for silent infections, and unentered negatives for a sensitive test.

    The rule is a judgement. It comes to about one standard error in either quantity.
    """
    infections = pooled.tally("infections")
    ideal = 1 - pooled.tally("habit_infections") / infections if infections >= 1 else 0.0
    onsets, negatives = (1 - summary[f"logging.{name}"]["mean"] for name in ("onsets", "negatives"))
    harm = ideal * max(onsets, negatives / 3) * _root_of_evidence(pooled)
    if pooled.tally("contact_weight") and harm > 1:
        yield Finding(
            "ideal_user_evidence",
            f"{ideal:.0%} of infections come from phones that take every onset and result to be "
            "logged, which overstates the asymptomatic share and the sensitivity of tests.",
            "Ask users to update the app.",
            f"The pool has {onsets:.0%} of onsets and {negatives:.0%} of negatives unlogged.",
        )


def findings_of(
    pooled: Likelihood, summary: Summary, distances: Distances, brief: bool
) -> Iterator[Finding]:
    """Why a round's intervals should not be relied on. `brief` is of the sampler's run."""
    if not pooled:
        return
    if distances.distance > MAX_DISTANCE:
        yield still_moving(distances.distance)
    elif distances.approximation_error > MAX_APPROXIMATION_ERROR:
        yield Finding(
            "stale_evidence",
            "Much of the evidence was summarised under estimates that differ from today's.",
            "Wait for phones to sync and refresh their messages.",
            f"They were expanded {distances.extrapolation:.1f} standard errors from the mode, so "
            f"the quadratic approximation may be out by {distances.approximation_error:.1f} SD.",
        )
    yield from _contact_findings(pooled)
    yield from _ideal_user_findings(pooled, summary)
    yield from span_findings(distances.beyond_span)
    if brief:
        yield Finding(
            "draft",
            "This round is a draft, for which the sampler ran only briefly.",
            "Use the last round of the fit.",
        )
