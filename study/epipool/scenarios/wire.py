"""Belief propagation on a scenario, through the keys, payloads and letters that phones use."""

import secrets
import sys
from itertools import combinations
from typing import Any

import numpy as np

from epipool.errors import InputError
from epipool.scenarios.scenario import Person, Scenario
from epipool_client.beliefs.local_graph import LocalGraph, build_graph
from epipool_client.beliefs.own_log import InferenceContext
from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.contacts import groups, pairing, partners, strangers
from epipool_client.formats.bulletins import SECRET_BYTES
from epipool_client.formats.daily_keys import DAY_SECONDS, identifier_at
from epipool_client.formats.payload import check_fits
from epipool_client.inference.beliefs import ImpossibleEvidence, infectiousness
from epipool_client.inference.tables import make_tables
from epipool_client.log.state import GroupRecord, Identity, Memory, Onset, Records, Sighting, Test
from epipool_models.protocol.key_batch import Entry, decode_batch, encode_batch

_DAY_ZERO = 20_000  # any date would do
# Rounding in the payloads can keep beliefs moving by about this much for ever.
_TOLERANCE = 1e-3
_MAX_SWEEPS = 60

_random = secrets.token_bytes


def _phone(person: Person) -> Records:
    phone = Records(Identity(_random(32), _DAY_ZERO), Memory(_DAY_ZERO, _DAY_ZERO))
    entries = phone.entries
    for day in person.onsets:
        entries[len(entries)] = Onset(len(entries), _DAY_ZERO + day)
    for test in person.tests:
        entries[len(entries)] = Test(len(entries), _DAY_ZERO + test.day, test.kind, test.positive)
    return phone


def _meet(a: Records, b: Records, day: int, second: int, weight: float) -> None:
    time = day * DAY_SECONDS + second
    for listener, speaker in ((a, b), (b, a)):
        identifier = identifier_at(speaker.identity.key(day, _random), time)
        number = len(listener.entries)
        listener.entries[number] = Sighting(number, time, identifier, weight)


def _pair(phones: dict[str, Records], names: tuple[str, ...], days: int) -> None:
    hands = [pairing.Handshake(_random) for _ in names]
    sides = [hands[side].agree(hands[1 - side].offer, _DAY_ZERO + days)[0] for side in (0, 1)]
    for side, name in enumerate(names):
        phone, other = phones[name], names[1 - side]
        challenge = pairing.challenge(sides[1 - side], phones[other].identity, _random, days)
        sides[side].keys.update(pairing.answer(sides[side], challenge, phone.sightings))
        phone.mail.partners[other] = sides[side]


class _Town:
    """The phones, and a board that seals a batch after each upload."""

    def __init__(self, scenario: Scenario) -> None:
        self.shared = SharedCurves(scenario.curves(), letter_days=scenario.days)
        try:
            check_fits(len(self.shared.curves.shedding), self.shared.types)
        except ValueError as error:
            raise InputError(f"model.shedding: {error}") from None
        self.days = range(_DAY_ZERO, _DAY_ZERO + scenario.days)
        self.phones = {person.id: _phone(person) for person in scenario.people}
        self.board: list[bytes] = []
        for row, contact in enumerate(scenario.contacts):
            a, b = self.phones[contact.a], self.phones[contact.b]
            _meet(a, b, self.days[contact.day], row * 3_600 % DAY_SECONDS, contact.weight)
        ids, pairs = list(self.phones), {tuple(sorted(pair)) for pair in scenario.known_pairs}
        self.seated = [[ids[row] for row in each.members] for each in scenario.network().cliques]
        for number, seated in enumerate(self.seated):
            secret = _random(SECRET_BYTES)
            pairs.difference_update(combinations(sorted(seated), 2))
            for seat, name in enumerate(seated):
                record = GroupRecord(secret, seat, False, _DAY_ZERO, invited=len(seated) - 1)
                self.phones[name].mail.groups[str(number)] = record
        for names in sorted(pairs):
            _pair(self.phones, names, scenario.days)

    def read(self, phone: Records) -> LocalGraph:
        for data in self.board[phone.mail.last_batch :]:
            batch = decode_batch(data)
            strangers.read(phone, batch, self.shared)
            partners.read(phone.mail, batch, len(self.days))
            groups.read(phone, batch, len(self.days))
            phone.mail.last_batch = batch.number
        return build_graph(phone, self.shared, InferenceContext(self.days[-1]))

    def write(self, phone: Records, graph: LocalGraph) -> None:
        strangers.write(phone, strangers.drafts(phone.mail, graph, self.days))
        groups.write(phone, graph, InferenceContext(self.days[-1]), _random)
        if len(graph.partners) < len(phone.mail.partners):
            graph = build_graph(
                phone, self.shared, InferenceContext(self.days[-1]), phone.mail.partners
            )
        partners.write(phone, graph, self.days[-1], _random)
        entries = [Entry(key, each.day, each.payload) for key, each in phone.mail.outbox.items()]
        if entries:
            self.board.append(encode_batch(len(self.board) + 1, entries))
        phone.mail.outbox.clear()

    def settle(self) -> dict[str, LocalGraph]:
        graphs, change = {}, np.inf
        exposure = np.zeros((len(self.phones), len(self.days)))
        for sweep in range(_MAX_SWEEPS):
            before, batches = exposure.copy(), len(self.board)
            for row, (name, phone) in enumerate(self.phones.items()):
                graphs[name] = graph = self.read(phone)
                try:
                    exposure[row] = graph.beliefs.exposure[0].cumsum()
                    self.write(phone, graph)
                except ImpossibleEvidence as error:
                    raise InputError(f"people.{row}: {error}") from None
            change = np.abs(exposure - before).max()
            # News can cross a phone without moving its own belief, so small networks wait longer.
            if len(self.board) == batches or (change < _TOLERANCE and sweep > 8):
                return graphs
        if change > 10 * _TOLERANCE:
            print(
                f"warning: the messages did not settle; beliefs still move by {change:.2g}. "
                "Listing repeated contacts as known_pairs helps.",
                file=sys.stderr,
            )
        return graphs


def infer_by_wire(scenario: Scenario) -> dict[str, Any]:
    """The same output as `infer`, to within the rounding of the payloads."""
    town = _Town(scenario)
    graphs = town.settle()
    owner = {key: name for name, p in town.phones.items() for key in p.identity.keys.values()}
    people, chances = {}, {}
    for name, graph in graphs.items():
        beliefs, tables = graph.beliefs, make_tables(town.shared.curves, graph.logs)
        people[name] = {
            "infected": beliefs.infected.item(),
            "exposure_day": beliefs.exposure[0].tolist(),
            "infectiousness": infectiousness(beliefs, tables)[0].tolist(),
        }
        for contact, chance in zip(graph.contacts, graph.transmissions()[0], strict=True):
            chances[contact.day - _DAY_ZERO, owner[contact.key or b""], name] = chance
        for row, step in np.argwhere(graph.pair_weights):
            chances[step, name, graph.partners[row]] = graph.expectations.pairs.doses[row, step]
        for solved in graph.solved_groups:
            seated, marginals = town.seated[int(solved.roster.name)], solved.marginals
            for row, step in np.argwhere(marginals.weights):
                chances[step, name, seated[solved.roster.seats[row]]] = marginals.doses[row, step]
    place = {name: row for row, name in enumerate(graphs)}
    transmissions = [
        {"day": int(day), "from": a, "to": b, "probability": float(chances[day, a, b])}
        for day, a, b in sorted(chances, key=lambda at: (at[0], place[at[1]], place[at[2]]))
    ]
    return {"people": people, "transmissions": transmissions}
