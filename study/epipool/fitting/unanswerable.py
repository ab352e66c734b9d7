"""What a study's data cannot answer, and the option that would help."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np
from scipy import stats

from epipool.errors import InputError
from epipool.exact.cases import selection_windows
from epipool.exact.correction import Target
from epipool.exact.evidence import ExactLikelihood
from epipool.fitting.grid import typical_delay
from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.findings import Finding
from epipool_models.prior import Prior
from epipool_server.refit import Posterior
from epipool_server.refit.posterior import is_fixed

GIVE_INCUBATION = (
    "If the incubation period is known, give it with --prior incubation.mean=LOW:HIGH "
    "--prior incubation.cv=LOW:HIGH."
)

# In the prior's SDs. The first is its 99% interval; no draw of it reaches the second.
_SURPRISING, _OUT_OF_REACH = 2.6, 4.5
# A 95% profile interval ends 2 nats below the peak, and a posterior draw is about 0.5 below.
_RULED_OUT = 1.5
# The rest are judgements, checked on the awkward studies in tests/studies.
_FAR = 2.0  # times the end of the median's interval
_CANDIDATES, _TRIED, _OTHER_DRAWS = 1500, 100, 40
_ENTANGLED = 0.7  # rank correlation
_MOST_AT_THE_END = 0.01
_STEADY_DAYS = 7
_FEWEST_DATED = 5
_BROAD = 2.5  # the ratio of a prior interval's ends, over which it is no statement of knowledge


def _moved_prior(name: str, prior: Prior, distance: float) -> str:
    """The same prior, `distance` of its SDs along."""
    lower, upper = prior.at(distance + np.array([-2, 2]))
    for digits in range(2, 12):
        ends = [float(f"{end:.{digits}g}") for end in (lower, upper)]
        if prior.minimum < ends[0] < ends[1] < prior.maximum:
            break
    return f"--prior {name}={ends[0]:.12g}:{ends[1]:.12g}"


def check_prior_reaches(study: Study, model: Model) -> None:
    """Refuse at once what could only give a compromise between the data and a default."""
    name, typical = "incubation.mean", typical_delay(study, widest=0.5)
    if typical is None or name in model.priors or (prior := model.parameters.get(name)) is None:
        return
    if abs(distance := float(prior.standard(np.array(typical)))) > _OUT_OF_REACH:
        raise InputError(
            f"a typical delay here is {typical:,.4g} days, far outside the prior of {name}, "
            f"{prior.lower:g} to {prior.upper:g}. If the dates are right, add "
            + _moved_prior(name, prior, distance)
        )


def has_onsets_alone(study: Study) -> bool:
    """Whether it is of pairs that give the serial interval, and not how that divides."""
    people = study.people
    return people.infector_onset is not None and bool(np.isnan(people.exposure).all())


def _pull(study: Study, posterior: Posterior, standard: Floats) -> float:
    """The SDs by which one parameter's prior holds back what the study can estimate."""
    share = 1.0
    if has_onsets_alone(study):
        serial = (posterior.draws.quantities[f"serial_interval.{key}"] for key in ("mean", "sd"))
        share = max(abs(np.corrcoef(standard, each)[0, 1]) for each in serial)
    return float(abs(standard.mean()) * standard.std() * share)


def prior_conflicts(study: Study, posterior: Posterior) -> Iterator[Finding]:
    """A conflict blocks the result if the prior then holds the estimate back by over an SD."""
    for name, prior in posterior.model.parameters.items():
        standard = prior.standard(draws := posterior.draws.parameters[name])
        if abs(distance := standard.mean()) > _SURPRISING:
            yield Finding(
                "prior_conflict",
                f"The data lie far outside the prior of {name}, which pulls the estimate back: it "
                f"comes to {draws.mean():.3g}, against {prior.lower:g} to {prior.upper:g}.",
                f"If the data are right, try {_moved_prior(name, prior, distance)}.",
                f"The posterior mean is {abs(distance):.1f} prior SDs out.",
                blocking=_pull(study, posterior, standard) > 1,
            )


def entangled(
    posterior: Posterior, summary: Mapping[str, Mapping[str, float]]
) -> Iterator[Finding]:
    """Quantities of different curves that trade off. Their intervals allow for that."""
    keys = [
        key
        for key, row in summary.items()
        if not row["prior_only"] and not is_fixed(row)
        if key == "incubation.mean" or key.startswith(("shedding.", "sensitivity.", "asympt"))
        if not key.endswith(".days_positive")
    ]
    for first, second in combinations(keys, 2):
        draws = posterior.draws.quantities
        correlation = stats.spearmanr(draws[first], draws[second]).statistic
        if abs(correlation) > _ENTANGLED:
            yield Finding(
                "confounded",
                f"The data hardly tell {first} from {second}, so each leans on its prior.",
                GIVE_INCUBATION
                if "incub" in first
                else "If either is known, give it with --prior.",
                f"Their rank correlation is {correlation:+.2f}.",
                blocking=False,
            )


def _medians(target: Target, points: Floats) -> Floats:
    """In steps. One in the last step stands for any that is longer."""
    incubation = target.evidence.layout.split(target.values(points))["incubation"]
    short = (0.5 - incubation.cumsum(axis=1) + incubation) / np.maximum(incubation, 1e-300)
    return np.asarray(np.clip(short, 0, 1).sum(axis=1))


def _open_sides(target: Target, standard: Floats, rng: np.random.Generator) -> Iterator[str]:
    """Those on which an incubation period far outside the interval fits as well as one inside."""
    points = rng.choice(standard, _CANDIDATES)[:, target.free]
    own = np.isin(target.free, target.curves.parameters_of(["incubation"]))
    lower, upper = np.quantile(_medians(target, points), [0.025, 0.975])
    others = points[:_OTHER_DRAWS].copy()
    usual = target.log_likelihood(others)[:, None]
    points[:, own] = points[:, own].mean(axis=0) + rng.normal(0, 2, (len(points), own.sum()))
    with np.errstate(all="ignore"):
        medians = _medians(target, points)
    longest = target.evidence.layout.incubation_steps - 1
    sides = {"above": medians >= min(_FAR * upper, longest), "below": medians < lower / _FAR}
    for side, far in sides.items():
        mixed = np.repeat(others[: 1 if own.all() else None, None], len(points[far][:_TRIED]), 1)
        mixed[..., own] = points[far][:_TRIED, own]
        if far.any():
            heights = target.log_likelihood(mixed.reshape(-1, len(own))).reshape(len(mixed), -1)
            if np.median(usual - heights, axis=0).min() < _RULED_OUT:
                yield side


def one_sided_findings(
    study: Study, target: Target, standard: Floats, rng: np.random.Generator
) -> Iterator[Finding]:
    for side in _open_sides(target, standard, rng):
        bound, given, lacking = ("end", 1, 0) if side == "above" else ("start", 0, 1)
        cure, exposure = GIVE_INCUBATION, study.people.exposure
        if np.isnan(exposure[:, lacking]).all() and not np.isnan(exposure[:, given]).all():
            header = study.headers.get(f"exposure_{bound}", "HEADER")
            cure = (
                f"Only the {bound} of exposure is given. If that date is the exposure itself, say "
                f"so with --column exposure={header!r}."
            )
        yield Finding(
            "one_sided",
            f"Nothing in the data bounds a delay from {side}, so that end of the incubation "
            "period's interval is the prior's.",
            cure,
            blocking=not has_onsets_alone(study),
        )


def unbounded_decline_findings(evidence: ExactLikelihood, values: Floats) -> list[Finding]:
    """Looking back from an onset, a decline favours long delays without limit."""
    layout, ascertainment = evidence.layout, evidence.ascertainment
    looks_back = selection_windows(evidence.times[:, :5], layout, ascertainment)[:, 0] == -np.inf
    if ascertainment.growth_rate >= 0 or not looks_back.any():
        return []
    days = np.arange(layout.incubation_steps) * layout.step
    seen = layout.split(values)["incubation"] * ascertainment.tilt(-days)
    at_the_end = np.median(seen[:, days > 0.8 * days[-1]].sum(axis=1) / seen.sum(axis=1))
    return [
        Finding(
            "decline_too_fast",
            "The epidemic's decline is too fast for this family's long tail, so the answer depends "
            "on where the tail is cut off.",
            "Try --incubation gamma or weibull.",
        )
    ] * bool(at_the_end > _MOST_AT_THE_END)


def undated_exposure_findings(study: Study, model: Model) -> list[Finding]:
    """Steady contact shows only the sum of incubation and the lag of transmission since onset."""
    people, contacts = study.people, study.contacts
    prior = model.parameters.get("incubation.mean")
    if contacts is None or prior is None or prior.upper < _BROAD * prior.lower:
        return []
    ill = np.asarray(~np.isnan(people.onset).all(axis=1))
    pair = np.minimum(contacts.a, contacts.b) * len(ill) + np.maximum(contacts.a, contacts.b)
    _, which, meetings = np.unique(pair, return_inverse=True, return_counts=True)
    brief = (meetings[which] < _STEADY_DAYS) & (ill[contacts.a] | ill[contacts.b])
    dated = len(set(pair[brief].tolist())) + (ill & np.isfinite(people.exposure).all(axis=1)).sum()
    return [
        Finding(
            "undated_exposures",
            "Nothing dates an exposure, as those who fell ill met day after day. So a long "
            "incubation period with early transmission cannot be told from a short one with late "
            "transmission.",
            GIVE_INCUBATION,
        )
    ] * bool(ill.any() and dated < _FEWEST_DATED)


def late_contacts_findings(study: Study) -> list[Finding]:
    people, contacts = study.people, study.contacts
    if contacts is None or people.household is not None or not len(contacts.time):
        return []
    first_met = np.full(len(people.ids), np.inf)
    for side in (contacts.a, contacts.b):
        np.minimum.at(first_met, side, contacts.time)
    lead = (people.onset[:, 0] - np.floor(first_met))[people.index_case]
    lead = lead[np.isfinite(lead)]
    return [
        Finding(
            "late_contacts",
            "Most index cases have no contact listed until under a week before their onset, and "
            "are taken to have met nobody earlier.",
            "If they lived together, add a household column.",
            blocking=False,
        )
    ] * bool(len(lead) and np.median(lead) < _STEADY_DAYS)
