"""A phone's groups, each solved as a whole from its members' bulletins."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from epipool_client.beliefs import members
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.formats.bulletins import DAYS_AHEAD, SEATS, Sign
from epipool_client.inference.beliefs import Beliefs, true_onsets, update
from epipool_client.inference.branches import Factors
from epipool_client.inference.evidence import onsets
from epipool_client.inference.groups import (
    MOST_MEMBERS,
    Group,
    Solution,
    TransmissionMarginals,
    own_factors,
    with_groups,
)
from epipool_client.inference.logs import LEAD_IN_DAYS, Log, Logs
from epipool_client.inference.messages import Inbox
from epipool_client.inference.tables import Tables, make_tables
from epipool_client.log.state import Entry, GroupRecord, Member, Records, Status
from epipool_models.curves import Curves, Floats

# With two groups or more, each is solved this often, on what the others last said.
_TURNS = 2
# Judgements: keeping apart leaves this share of contact, and lasts at most this long.
_APART, _APART_DAYS = 0.5, 14


@dataclass(frozen=True, eq=False)
class Roster:
    """One group. The owner is member 0, and those with phones come before those without.

    others: every member's log but the owner's.
    weights: `(members, members, steps)`, of contact.
    seats: of the other members with phones.
    housemates: the member that each of this phone's dependants is, by name.
    signs: for each of the `others`, their phone's signs and their number among those.
    """

    name: str
    home: bool
    others: list[Log]
    weights: Floats
    seats: list[int]
    housemates: dict[str, int]
    signs: list[tuple[list[Sign], int]]


def as_member(
    records: Records, group: GroupRecord, shared: SharedCurves, context: InferenceContext
) -> Member:
    """The owner, with their signs and dependants as they stand, and no story."""
    who: dict[str | None, int] = {name: each.number for name, each in group.housemates.items()}
    who[None] = 0
    return Member(
        last_heard=(context.today, 0),
        started=records.identity.started,
        signs=members.signs_of(records, who, shared, context),
        dependants=list(group.housemates.values()),
    )


def _weights(group: GroupRecord, started: int, own: Floats, days: range) -> Floats:
    """Among the members with phones. Either of two others may have told of their contact."""
    heard, seats = list(group.members.values()), [group.seat, *group.members]
    met = [own, *(members.met_by(member, days) for member in heard)]
    starts = [started, *(member.started for member in heard)]
    weights = np.zeros((len(seats), len(seats), len(days)))
    unmeasured = np.zeros(weights.shape, dtype=bool)
    for a, b in combinations(range(len(seats)), 2):
        measured = met[a][:, seats[b]]
        if a:
            measured = np.fmax(measured, met[b][:, seats[a]])
        weights[a, b] = weights[b, a] = np.nan_to_num(measured)
        since = max(starts[a], starts[b], group.measured_from)
        unmeasured[a, b] = unmeasured[b, a] = np.array(days) < since
    if group.home and weights.any():
        # Housemates lived together before their phones knew it.
        weights[unmeasured] = np.median(weights[weights > 0])
    return weights


def apart_on(entries: Iterable[Entry], who: str | None, days: np.ndarray) -> np.ndarray:
    """For each day, whether that person had said that they were keeping apart at home."""
    apart = np.zeros(len(days), dtype=bool)
    said = (each for each in entries if isinstance(each, Status) and each.who == who)
    for each in sorted(said, key=lambda each: (each.day, each.id)):
        if each.state == "keeping_apart":
            apart |= (days >= each.day) & (days < each.day + _APART_DAYS)
        elif each.state == "together":
            apart &= days < each.day
    return apart


def roster_of(
    records: Records, name: str, met: Floats, shared: SharedCurves, context: InferenceContext
) -> Roster:
    """`met` is `(steps, SEATS)`, the owner's own measure of contact."""
    group, first_day = records.mail.groups[name], records.memory.first_day
    days, heard = range(first_day, context.today + 1), list(group.members.values())
    others = [members.member_log(member, first_day, shared, context) for member in heard]
    phones = 1 + len(heard)
    hosts = [as_member(records, group, shared, context), *heard]
    dependants = [(each, host) for host in hosts for each in host.dependants]
    dependants = dependants[: MOST_MEMBERS - phones]
    others += [members.dependant_log(*each, first_day, shared, context) for each in dependants]
    weights = np.zeros((len(others) + 1, len(others) + 1, len(days)))
    weights[:phones, :phones] = _weights(group, records.identity.started, met, days)
    for row, (dependant, host) in enumerate(dependants, phones):
        present = np.array(days) <= host.last_heard[0] + DAYS_AHEAD
        weights[row, :row] = weights[:row, row] = dependant.weight * present
    # With nobody watching, an outbreak at home cannot be told from the `earlier_rate`, and belief
    # propagation would let one run round the loops for weeks.
    seen_from = min(day for host in hosts for day in (host.started, *(s.day for s in host.signs)))
    weights[..., : max(seen_from - LEAD_IN_DAYS - first_day, 0)] = 0
    housemates = dict(zip(group.housemates, range(phones, len(weights)), strict=False))
    # Phones measure their own contact, so only that with a housemate who has none is scaled.
    unmeasured = np.maximum.outer(*[np.arange(len(weights)) >= phones] * 2)
    apart = np.zeros((len(weights), len(days)), dtype=bool)
    for who, row in [(None, 0), *housemates.items()]:
        apart[row] = apart_on(records.entries.values(), who, np.array(days))
    weights[(apart | apart[:, None]) & unmeasured[..., None]] *= _APART
    signs = [(m.signs, 0) for m in heard] + [(host.signs, d.number) for d, host in dependants]
    return Roster(name, group.home, others, weights, list(group.members), housemates, signs)


@dataclass(frozen=True, eq=False)
class SolvedGroup:
    """A solved group. `outside` is its members' inbox, without the group's own message."""

    roster: Roster
    curves: Curves
    logs: Logs
    tables: Tables
    group: Group
    outside: Inbox
    solution: Solution

    @property
    def inbox(self) -> Inbox:
        return with_groups(self.outside, self.solution.factors)

    @cached_property
    def beliefs(self) -> Beliefs:
        return update(self.logs, self.curves, self.inbox, self.tables)

    @property
    def marginals(self) -> TransmissionMarginals:
        return self.marginals_of(0)

    def marginals_of(self, member: int) -> TransmissionMarginals:
        contact, edges = self.group.contact, self.solution.edges
        infectious = self.beliefs.infectious
        return TransmissionMarginals.of(member, contact, edges, infectious, self.logs, self.tables)


def with_solved_groups(
    inbox: Inbox, solved_groups: Sequence[SolvedGroup], people: int = 1
) -> Inbox:
    """`inbox`, of a batch in which the owner comes first, with those groups' messages to them."""
    for solved in solved_groups:
        factors = Factors(*(np.ones((people, *part.shape[1:])) for part in solved.solution.factors))
        for target, source in zip(factors, solved.solution.factors, strict=True):
            target[0] = source[0]
        inbox = with_groups(inbox, factors)
    return inbox


def solve_groups(
    rosters: Sequence[Roster],
    log: Log,
    inbox: Inbox,
    curves: Curves,
    near: Sequence[SolvedGroup] = (),
) -> list[SolvedGroup]:
    """`log` and `inbox` are the owner's, with their strangers and partners.

    `near` are solutions of the same rosters and contacts, to start from.
    """
    solved = {each.roster: each for each in near}
    for roster in [*rosters] * (_TURNS if len(rosters) > 1 else 1):
        logs = Logs.of([log, *roster.others], np.unique(roster.weights))
        tables, contact = make_tables(curves, logs), np.searchsorted(logs.weights, roster.weights)
        elsewhere = [each for other, each in solved.items() if other is not roster]
        outside = with_solved_groups(inbox, elsewhere, logs.people)
        group = deepcopy(solved[roster].group) if roster in solved else Group(contact)
        solution = group.settle(own_factors(logs, curves, outside, tables), tables)
        solved[roster] = SolvedGroup(roster, curves, logs, tables, group, outside, solution)
    return list(solved.values())


def with_illness_at_home(log: Log, solved: Sequence[SolvedGroup]) -> tuple[Log, list[SolvedGroup]]:
    """The owner's log and the groups to solve again, given the false onsets in their solutions."""
    groups = []
    for each in solved:
        reported = each.logs.observations.reported
        if each.roster.home and reported.any() and each.curves.false_onset_spread > 1e-9:
            own, *rest = onsets.ill_at_home(reported, true_onsets(each.beliefs, each.tables))
            log = replace(log, ill_at_home=np.minimum(np.add(log.ill_at_home, own), 1))
            others = [
                replace(a, ill_at_home=b) for a, b in zip(each.roster.others, rest, strict=True)
            ]
            groups.append(replace(each, roster=replace(each.roster, others=others)))
        else:
            groups.append(each)
    return log, groups


def expired_contact(group: GroupRecord, days: range) -> Floats:
    """`(days, SEATS)`: the owner's contact with each member, on days whose sightings have gone."""
    met = np.zeros((len(days), SEATS))
    for seat, member in group.members.items():
        met[:, seat] = [member.weights.get(day, 0.0) for day in days]
    return met
