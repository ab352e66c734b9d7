"""Whether there is evidence to act on, as against the risk that everyone runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epipool_client.advice.outlook import Leads, Outlook, by_symptoms
from epipool_client.advice.planner import Planner
from epipool_client.advice.signs import ILLNESS_DAYS, Circle, Circumstances
from epipool_client.inference.logs import Integers
from epipool_client.inference.tables import infectiousness_levels
from epipool_models.curves import Curves, Floats
from epipool_models.rules import Rules

# Judgements, checked against the situations in docs/situations.md.
# A contact is suspected when their message is this many times that of someone with no news,
_TIMES_USUAL = 3.0
# and, as a source, at least this share of what a case would send on their most infectious day.
_SUSPECTED, _PROBABLE = 0.02, 0.4
# An infection is over when shedding has fallen to this share of its peak.
_FADED = 0.01
# Older meetings still count, but are no longer worth a sentence.
_TOLD_DAYS = 14


class Alert(NamedTuple):
    """The meeting to tell the owner of. `direction` is "from" or "to" the contact."""

    direction: str
    days_ago: int
    probable: bool  # that the contact was infectious


class Grounds(NamedTuple):
    enough: NDArray[np.bool_]  # for each day from today, if no symptoms or results come
    current: float  # the chance of an infection that is not yet over
    alert: Alert | None


def _suspicion(leads: Leads, curves: Curves, hazard: Floats, quiet_multiple: float) -> Floats:
    """Each source's chance of transmitting, over a case's at its peak; 0 unless suspected."""
    levels = infectiousness_levels(curves)[0]
    chance = -np.expm1(-np.multiply.outer(leads.weight, hazard))
    by_lag = chance.reshape(len(chance), len(hazard), 2, len(levels)) @ levels
    shares = np.array([1 - curves.asymptomatic_share, curves.asymptomatic_share])
    usual = curves.background_rate * quiet_multiple * by_lag.sum(axis=1) @ shares
    share = leads.message / np.maximum(by_lag.max(axis=(1, 2), initial=0), 1e-300)
    stands_out = (leads.message >= _TIMES_USUAL * usual) | (share >= 1)
    return np.where(stands_out & (share >= _SUSPECTED), share, 0.0)


def _limits(
    leads: Leads, strength: Floats, circles: Sequence[Circle], rules: Rules, first_member: int
) -> tuple[Integers, NDArray[np.bool_]]:
    """For each lead, the day from which it keeps nobody at home, and whether it is from home.

    The days count from a stranger's meeting, from the first sign of a group's latest illness, or
    from the day on which anyone else who is met often was most infectious.
    """
    ends, at_home = rules.contact_days + 1 - leads.age, np.zeros(len(leads.age), dtype=bool)
    for person in np.unique(leads.person[leads.person < 0]):
        own = leads.person == person
        ends[own] = rules.contact_days - leads.age[own][strength[own].argmax()]
    for circle in circles:
        own = (leads.person <= first_member) & (leads.person > first_member - len(circle.members))
        first_member -= len(circle.members)
        if ill := circle.ill(rules):
            standing = [day for day, _, signs in ill if not signs.is_unconfirmed(rules)]
            ends[own] = standing[-1] + rules.contact_days if standing else 0
        at_home |= own & circle.home
    return ends, at_home


def weigh_evidence(
    planner: Planner, outlook: Outlook, known: Circumstances, rules: Rules, quiet_multiple: float
) -> Grounds:
    courses, curves, signs = planner.courses, planner.curves, known.signs
    shedding = np.maximum(curves.shedding, curves.asymptomatic_shedding)
    last_lag = curves.shedding_first_step + np.flatnonzero(shedding >= _FADED * shedding.max())[-1]
    # (days, courses, with symptoms or without): still infected then, given no symptoms by then.
    silent = planner.silent[..., [0, -1]]
    belief = by_symptoms(outlook.belief)
    is_current = np.arange(len(silent))[:, None] - courses.onset <= last_lag
    quiet = np.maximum(np.tensordot(silent, belief, 2), 1e-300)
    current = silent * is_current[..., None] / quiet[:, None, None]

    def by_day(joint: Floats) -> Floats:
        return np.tensordot(joint, current, ((-2, -1), (1, 2)))

    inward, outward = outlook.infectors, outlook.infectees
    suspicion = _suspicion(inward, curves, courses.hazard, quiet_multiple)
    sources = suspicion > 0
    if signs.cleared_on(rules) is not None and signs.onsets[-1] > -2 * ILLNESS_DAYS:
        # The negative test speaks to the meetings that could have caused those symptoms.
        sources &= -inward.age > signs.onsets[-1]
    days, limits = np.arange(len(silent)), (known.circles, rules, outlook.first_member)
    ends, at_home = _limits(inward, inward.message, *limits)
    people = np.unique(inward.person[sources])[:, None] == inward.person[sources]
    by_lead = by_day(inward.joint[sources]) * (days < ends[sources, None])
    caught = (people @ by_lead).max(axis=0, initial=0)

    fell_ill = outward.message >= _TIMES_USUAL
    ends, passed_at_home = _limits(outward, outward.joint.sum(axis=(1, 2)), *limits)
    suspect = np.sum(by_day(outward.joint[fell_ill]) * (days < ends[fell_ill, None]), axis=0)
    if (start := signs.start(rules)) is not None and not signs.is_overruled(rules):
        longest = rules.contact_days if signs.is_unconfirmed(rules) else 2 * ILLNESS_DAYS
        lasts = start + longest if start > -ILLNESS_DAYS else 0
        suspect = np.maximum(suspect, by_day(belief) * (days < lasts))
    enough = (caught >= rules.contact_chance) | (suspect >= rules.suspect_chance)
    enough &= signs.got_over(rules) is None
    # What happens at home is known, and has sentences of its own.
    alert = _alert(inward, suspicion * ~at_home, outward, fell_ill & ~passed_at_home, rules)
    return Grounds(enough, min(float(by_day(belief)[0]), 1.0), alert)


def _alert(
    inward: Leads, suspicion: Floats, outward: Leads, fell_ill: NDArray[np.bool_], rules: Rules
) -> Alert | None:
    """A likely case is told of even if the owner has escaped it so far."""
    probable = suspicion >= _PROBABLE
    chance = np.where(probable, inward.message, inward.joint.sum(axis=(1, 2)))
    told = (suspicion > 0) & (chance >= rules.contact_chance) & (inward.age <= _TOLD_DAYS)
    if (told & probable).any():
        return Alert("from", int(inward.age[told & probable].min()), True)
    passed_on = outward.joint.sum(axis=(1, 2)) * fell_ill * (outward.age <= _TOLD_DAYS)
    if passed_on.sum() >= max(rules.suspect_chance, chance[told].sum()):
        return Alert("to", int(outward.age[passed_on.argmax()]), False)
    if told.any():
        return Alert("from", int(inward.age[told][chance[told].argmax()]), False)
    return None
