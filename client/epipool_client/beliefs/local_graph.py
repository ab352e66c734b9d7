"""From what a phone remembers to the arrays that inference takes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from epipool_client.beliefs.own_log import InferenceContext, own_log
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.beliefs.solved_groups import (
    SolvedGroup,
    expired_contact,
    roster_of,
    solve_groups,
    with_illness_at_home,
    with_solved_groups,
)
from epipool_client.formats.daily_keys import Matcher
from epipool_client.formats.letters import GRADIENTS, PairDay
from epipool_client.formats.payload import Payload
from epipool_client.inference.beliefs import Beliefs, first_weights, update, within_float_range
from epipool_client.inference.expectations import Expectations, expect
from epipool_client.inference.groups import TransmissionMarginals
from epipool_client.inference.logs import Log, Logs
from epipool_client.inference.messages import (
    Inbox,
    Sources,
    backward_messages,
    transmission_probability,
)
from epipool_client.inference.recursions import Weights
from epipool_client.inference.reinfection import odds_of_second
from epipool_client.inference.tables import Tables, make_tables
from epipool_client.log.state import Member, Partner, Records, Sighting
from epipool_models.curves import Floats

# Below these odds of a second infection, allowing for one would change no risk by 1% of itself.
_LEAST_SECOND_ODDS = 0.01

Name = TypeVar("Name")


class Contact(NamedTuple):
    """One day's sightings of one key; or, while the key is unpublished, of one identifier."""

    day: int
    key: bytes | None
    sightings: list[Sighting]
    weight: float


def merge(sightings: Iterable[Sighting], owners: Mapping[int, bytes]) -> list[Contact]:
    """In order of day."""
    groups = defaultdict(list)
    for sighting in sightings:
        groups[sighting.day, owners.get(sighting.id) or sighting.identifier].append(sighting)
    return [
        Contact(day, owners.get(own[0].id), own, sum([each.weight for each in own]))
        for (day, _), own in sorted(groups.items())
    ]


def sightings_of(
    known: Mapping[Name, Partner | Member], sightings: list[Sighting]
) -> dict[int, Name]:
    """Who is behind each sighting that is of one of the `known`, by its id. The first wins."""
    keys = [(name, key, day) for name, each in known.items() for day, key in each.keys.items()]
    if not keys:
        return {}
    matcher = Matcher((sighting.identifier, sighting.time) for sighting in sightings)
    found = sorted(matcher.matches([(key, day) for _, key, day in keys]), reverse=True)
    return {sightings[sighting].id: keys[key][0] for key, sighting in found}


def first_transmission(forward: Floats) -> Floats:
    """From each day's chance of transmitting, if not before, to the chance that it is the first."""
    return np.asarray(forward * np.append(1, np.cumprod(1 - forward[:-1])))


def pair_message(
    days: Mapping[int, PairDay], weights: Floats, first_day: int, shared: SharedCurves
) -> tuple[Floats, Floats, Floats]:
    """Forward, backward and gradients on the grid. Days that no letter covered are quiet."""
    ages = np.arange(len(weights))[::-1]
    forward, backward = np.zeros(len(weights)), shared.quiet(ages).day_ratio
    gradients = np.zeros((len(weights), GRADIENTS))
    quiet = [step for step in np.flatnonzero(weights).tolist() if first_day + step not in days]
    forward[quiet], _ = shared.quiet_messages(ages[quiet], weights[quiet])
    for day, told in days.items():
        if 0 <= (step := day - first_day) < len(weights):
            forward[step], backward[step], gradients[step] = told
    first = first_transmission(forward)
    return first, backward, gradients * first[:, None]


@dataclass(frozen=True, eq=False)
class LocalGraph:
    """One log with its inbox. `contacts` and `partners` name their rows.

    outside: the inbox without the groups' messages.
    met: for each group, `(steps, seats)`, the owner's contact with its members.
    """

    shared: SharedCurves
    first_day: int
    contacts: list[Contact]
    partners: list[str]
    log: Log
    outside: Inbox
    sources: Sources
    pair_gradients: Floats
    met: Mapping[str, Floats] = field(default_factory=dict)
    solved_groups: Sequence[SolvedGroup] = ()

    def with_log(self, log: Log) -> "LocalGraph":
        """With its groups solved again."""
        rosters = [each.roster for each in self.solved_groups]
        solved = solve_groups(rosters, log, self.outside, self.shared.curves, self.solved_groups)
        return replace(self, log=log, solved_groups=solved)

    @cached_property
    def inbox(self) -> Inbox:
        return with_solved_groups(self.outside, self.solved_groups)

    @property
    def marginals(self) -> TransmissionMarginals:
        return TransmissionMarginals.joined(
            [each.marginals for each in self.solved_groups], self.log.steps
        )

    @property
    def today(self) -> int:
        return self.first_day + self.log.steps - 1

    @cached_property
    def logs(self) -> Logs:
        return Logs.of([self.log])

    @cached_property
    def tables(self) -> Tables:
        return make_tables(self.shared.curves, self.logs)

    @cached_property
    def posterior(self) -> Weights:
        return first_weights(self.logs, self.shared.curves, self.inbox, self.tables)

    @cached_property
    def beliefs(self) -> Beliefs:
        return update(self.logs, self.shared.curves, self.inbox, self.tables)

    @cached_property
    def expectations(self) -> Expectations:
        return expect(self.logs, self.shared.curves, self.inbox, self.sources, self.tables)

    @property
    def second_odds(self) -> Floats:
        """For each day, the odds that an exposure then would be a second one."""
        return np.asarray(self.logs.observations.exposure_weight[0] - 1)

    @property
    def weights(self) -> Floats:
        return np.asarray(self.log.contact_weights, dtype=float)

    @property
    def pair_weights(self) -> Floats:
        return np.asarray(self.log.pair_weights, dtype=float).reshape(-1, self.log.steps)

    def transmissions(self) -> tuple[Floats, Floats]:
        """For each contact, the chance of a transmission from them, and of one to them."""
        beliefs, inbox, steps = self.beliefs, self.inbox, self.logs.events.contact_step
        ratio, hazard = beliefs.day_ratio[0, steps], beliefs.day_hazard[0, steps]
        forward = self.shared.forward(beliefs.infectious[0, steps], inbox.backward, self.weights)
        return (
            transmission_probability(
                inbox.forward, backward_messages(ratio, hazard, inbox.forward)
            ),
            transmission_probability(forward, inbox.backward),
        )


def build_graph(
    records: Records,
    shared: SharedCurves,
    context: InferenceContext,
    bundled: Collection[str] | None = None,
) -> LocalGraph:
    """`bundled` are the partners to treat as such: by default, those who have written."""
    mail, first_day = records.mail, records.memory.first_day
    if bundled is None:
        bundled = [name for name, partner in mail.partners.items() if partner.last_heard]
    partners = {name: mail.partners[name] for name in bundled}
    log = own_log(records, shared, context)
    sightings = [s for s in records.sightings if first_day <= s.day <= context.today and s.weight]

    recognised = {
        who: each for who, each in mail.known.items() if who in partners or who not in mail.partners
    }
    known = sightings_of(recognised, sightings)
    days = range(first_day, context.today + 1)
    together = {
        name: np.array([partner.weights.get(day, 0.0) for day in days])
        for name, partner in partners.items()
    }
    met = {name: expired_contact(group, days) for name, group in mail.groups.items()}
    for sighting in sightings:
        if isinstance(who := known.get(sighting.id), str):
            together[who][sighting.day - first_day] += sighting.weight
        elif who:
            met[who[0]][sighting.day - first_day, who[1]] += sighting.weight
    pair_forward, pair_backward = np.empty((2, len(partners), log.steps))
    pair_gradients = np.empty((len(partners), log.steps, GRADIENTS))
    for row, (name, partner) in enumerate(partners.items()):
        pair_forward[row], pair_backward[row], pair_gradients[row] = pair_message(
            partner.heard, together[name], first_day, shared
        )

    contacts = merge((s for s in sightings if s.id not in known), mail.owners)
    steps = np.array([contact.day - first_day for contact in contacts], dtype=int)
    weights = np.array([contact.weight for contact in contacts], dtype=float)
    rows, ratio = shared.quiet(log.steps - 1 - steps)
    hazard, forward_echo = np.zeros((2, len(contacts)))
    backward_echo = np.ones(len(contacts))
    for row, contact in enumerate(contacts):
        if contact.key and (heard := mail.heard.get(contact.day, {}).get(contact.key)):
            payload = Payload.decode(heard.payload)
            rows[row] = payload.row(shared.types)
            ratio[row], hazard[row] = payload.day_ratio, payload.day_hazard
            forward_echo[row], backward_echo[row] = heard.forward_echo, heard.backward_echo
    backward = backward_messages(ratio, hazard, forward_echo)
    backward = within_float_range(backward, np.zeros_like(steps))
    inbox = Inbox(
        shared.forward(rows, backward_echo, weights), backward, pair_forward, pair_backward
    )
    log = replace(
        log, contact_steps=steps, contact_weights=weights, pair_weights=list(together.values())
    )
    sources = Sources(rows, np.arange(len(contacts)), backward_echo)
    rosters = (roster_of(records, name, met[name], shared, context) for name in mail.groups)
    solved_groups = solve_groups(
        [each for each in rosters if each.others], log, inbox, shared.curves
    )
    graph = LocalGraph(
        shared,
        first_day,
        contacts,
        list(partners),
        log,
        inbox,
        sources,
        pair_gradients,
        met,
        solved_groups,
    )
    log, solved_groups = with_illness_at_home(log, solved_groups)
    if log is not graph.log:
        graph = replace(graph, solved_groups=solved_groups).with_log(log)
    if not context.second_chance:
        return graph
    odds = odds_of_second(
        graph.logs,
        shared.curves,
        graph.inbox,
        graph.tables,
        graph.posterior,
        context.second_chance,
    )
    if odds.max() < _LEAST_SECOND_ODDS:
        return graph
    return graph.with_log(replace(log, exposure_weight=1 + odds))
