"""Belief propagation on a scenario, through the keys, payloads and letters that phones use."""

import secrets
import sys
from typing import Any

import numpy as np

from epipool.errors import InputError
from epipool.scenario import Person, Scenario
from epipool_client import pairing, partners, strangers
from epipool_client.common import Common
from epipool_client.inference.beliefs import ImpossibleEvidence, infectiousness
from epipool_client.inference.tables import make_tables
from epipool_client.keys import DAY_SECONDS, identifier_at
from epipool_client.payload import check_fits
from epipool_client.state import Evidence, Identity, Memory, Onset, Sighting, Test
from epipool_client.view import Setting, View, look
from epipool_models.board import Entry, decode_batch, encode_batch

_DAY_ZERO = 20_000  # any date would do
# Rounding in the payloads can keep beliefs moving by about this much for ever.
_TOLERANCE = 1e-3
_MAX_SWEEPS = 60

_random = secrets.token_bytes


def _phone(person: Person) -> Evidence:
    phone = Evidence(Identity(_random(32), _DAY_ZERO), Memory(_DAY_ZERO, _DAY_ZERO))
    entries = phone.entries
    for day in person.onsets:
        entries[len(entries)] = Onset(len(entries), _DAY_ZERO + day)
    for test in person.tests:
        entries[len(entries)] = Test(len(entries), _DAY_ZERO + test.day, test.kind, test.positive)
    return phone


def _meet(a: Evidence, b: Evidence, day: int, second: int, weight: float) -> None:
    time = day * DAY_SECONDS + second
    for listener, speaker in ((a, b), (b, a)):
        identifier = identifier_at(speaker.identity.key(day, _random), time)
        number = len(listener.entries)
        listener.entries[number] = Sighting(number, time, identifier, weight)


def _pair(phones: dict[str, Evidence], names: tuple[str, ...], days: int) -> None:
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
        self.common = Common(scenario.curves(), letter_days=scenario.days)
        try:
            check_fits(len(self.common.curves.shedding), self.common.types)
        except ValueError as error:
            raise InputError(f"model.shedding: {error}") from None
        self.days = range(_DAY_ZERO, _DAY_ZERO + scenario.days)
        self.phones = {person.id: _phone(person) for person in scenario.people}
        self.board: list[bytes] = []
        for row, contact in enumerate(scenario.contacts):
            a, b = self.phones[contact.a], self.phones[contact.b]
            _meet(a, b, self.days[contact.day], row * 3_600 % DAY_SECONDS, contact.weight)
        for names in sorted({tuple(sorted(pair)) for pair in scenario.known_pairs}):
            _pair(self.phones, names, scenario.days)

    def read(self, phone: Evidence) -> View:
        for data in self.board[phone.mail.last_batch :]:
            batch = decode_batch(data)
            strangers.read(phone, batch, [self.common])
            partners.read(phone.mail, batch, len(self.days))
            phone.mail.last_batch = batch.number
        return look(phone, self.common, Setting(self.days[-1]))

    def write(self, phone: Evidence, view: View) -> None:
        strangers.write(phone, strangers.drafts(phone.mail, view, self.days))
        if len(view.partners) < len(phone.mail.partners):
            view = look(phone, self.common, Setting(self.days[-1]), phone.mail.partners)
        partners.write(phone, view, self.days[-1], _random)
        entries = [Entry(key, each.day, each.payload) for key, each in phone.mail.outbox.items()]
        if entries:
            self.board.append(encode_batch(len(self.board) + 1, entries))
        phone.mail.outbox.clear()

    def settle(self) -> dict[str, View]:
        views, change = {}, np.inf
        exposure = np.zeros((len(self.phones), len(self.days)))
        for sweep in range(_MAX_SWEEPS):
            before, batches = exposure.copy(), len(self.board)
            for row, (name, phone) in enumerate(self.phones.items()):
                views[name] = view = self.read(phone)
                try:
                    exposure[row] = view.beliefs.exposure[0].cumsum()
                    self.write(phone, view)
                except ImpossibleEvidence as error:
                    raise InputError(f"people.{row}: {error}") from None
            change = np.abs(exposure - before).max()
            # News can cross a phone without moving its own belief, so small networks wait longer.
            if len(self.board) == batches or (change < _TOLERANCE and sweep > 8):
                return views
        if change > 10 * _TOLERANCE:
            print(
                f"warning: the messages did not settle; beliefs still move by {change:.2g}. "
                "Listing repeated contacts as known_pairs helps.",
                file=sys.stderr,
            )
        return views


def infer_by_wire(scenario: Scenario) -> dict[str, Any]:
    """The same output as `epipool.infer.infer`, to within the rounding of the payloads."""
    town = _Town(scenario)
    views = town.settle()
    owner = {key: name for name, p in town.phones.items() for key in p.identity.keys.values()}
    people, chances = {}, {}
    for name, view in views.items():
        beliefs, tables = view.beliefs, make_tables(town.common.curves, view.logs)
        people[name] = {
            "infected": beliefs.infected.item(),
            "exposure_day": beliefs.exposure[0].tolist(),
            "infectiousness": infectiousness(beliefs, tables)[0].tolist(),
        }
        for contact, chance in zip(view.contacts, view.transmissions()[0], strict=True):
            chances[contact.day - _DAY_ZERO, owner[contact.key or b""], name] = chance
        for row, step in np.argwhere(view.pair_weights):
            chances[step, name, view.partners[row]] = beliefs.pair_transmission[row, step]
    place = {name: row for row, name in enumerate(views)}
    transmissions = [
        {"day": int(day), "from": a, "to": b, "probability": float(chances[day, a, b])}
        for day, a, b in sorted(chances, key=lambda at: (at[0], place[at[1]], place[at[2]]))
    ]
    return {"people": people, "transmissions": transmissions}
