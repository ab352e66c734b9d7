"""The test vectors of docs/protocol.md. `python -m tests.phone.vectors` prints them."""

import hashlib

import numpy as np

from epipool_client.contacts import pairing
from epipool_client.formats import bulletins, daily_keys, letters
from epipool_client.formats.bulletins import Bulletin, Dependant, Invitation, Sign
from epipool_client.formats.letters import Letter, PairDay
from epipool_client.formats.payload import Payload
from epipool_client.log.state import Identity
from epipool_models.protocol import key_batch, signing
from epipool_models.protocol.message import Message
from epipool_models.quadratic.daily import Daily
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quadratic.likelihood import Likelihood

KEY, DAY = bytes(range(16)), 20_000
LAYOUT = Layout(incubation_steps=16, shedding=Span(-1, 2))


def filled(byte):
    return lambda size: bytes([byte]) * size


def digest(data):
    return f"{len(data)} bytes, SHA-256 {hashlib.sha256(data).hexdigest()}"


def numbers(values):
    return " ".join(f"{value:.6f}" for value in values)


def vectors():
    identifier = daily_keys.identifiers(KEY, DAY)[72]
    infectious = np.array([0.25, 0.125, 0, 1e-6, 0.625])
    payload = Payload(infectious, 2, 1000, 0.01, 3, 7, 42).encode()
    batch = key_batch.encode_batch(5, [key_batch.Entry(KEY, DAY, payload)])

    a, b = pairing.Handshake(filled(1)), pairing.Handshake(filled(2))
    partner, code = a.agree(b.offer, DAY + 1)
    challenge = pairing.challenge(partner, Identity(b"", DAY, {DAY: KEY}), filled(3))
    label, pad = pairing._label_and_pad(partner.sending, identifier)
    letter = Letter(DAY, 1, {DAY: KEY}, [PairDay(0.25, 2.0, (0.5,) * 12)] * 15)
    sealed = b"".join(letters.seal(partner.sending, letter.encode(), filled(4)))

    size = LAYOUT.dimension
    point, gradient = np.full(size, 0.5), np.arange(size) / 4
    hessian = -(np.eye(size) + 0.25)
    change = Likelihood.expanded(
        LAYOUT.schema, point, -1.5, gradient, hessian, phones=1, infections=0.5
    )
    change = change.dated(Daily.of(DAY - 1, np.array([[1, 0.5, 0.25], [1, 0, 0]])))
    message = Message(KEY, DAY, LAYOUT, change).encode()
    story = np.full((bulletins.story_days(15) + bulletins.DAYS_AHEAD, 6), -0.5)
    signs, dependants = [Sign(0, DAY - 1, 1, True)], [Dependant(1, DAY, 8.0)]
    met = np.ones((15, bulletins.SEATS))
    bulletin = Bulletin(DAY, 1, DAY - 9, -2.0, {DAY: KEY}, signs, dependants, story, met)
    values = np.full(LAYOUT.value_count, 1 / 16)
    return {
        "identifier key": daily_keys.derive(KEY, b"EN-RPIK").hex(),
        "identifier": identifier.hex(),
        "metadata": daily_keys.crypt_metadata(KEY, identifier, bytes([0x40, 8, 0, 0])).hex(),
        "payload": payload.rstrip(b"\0").hex(),
        "decoded": numbers(Payload.decode(payload).infectious),
        "batch": digest(batch),
        "server key": signing.public_key(filled(5)(32)).hex(),
        "signature": signing.sign(filled(5)(32), signing.Signed.BATCH, batch),
        "offer A": a.offer.hex(),
        "offer B": b.offer.hex(),
        "secret A to B": partner.sending.hex(),
        "code": code,
        "request": (label + pairing._xor(KEY, pad)).hex(),
        "challenge": digest(challenge),
        "mailbox 0": letters.addresses(partner.sending, DAY - 1, letters.size(15))[0].hex(),
        "letter": digest(letter.encode()),
        "sealed letter": digest(sealed),
        "invitation": Invitation(filled(6)(32), 2, True).encode().hex(),
        "seat 2": bulletins.seat_secret(filled(6)(32), 2).hex(),
        "bulletin": digest(bulletin.encode()),
        "fingerprint": LAYOUT.fingerprint.hex(),
        "basis, row 3": numbers(LAYOUT.blocks["incubation"].basis[3, :5]),
        "coordinates": numbers(LAYOUT.coordinates(values)[[1, 15, 16, 27]]),
        "first tallies": " ".join(map(str, change.terms[:3])),
        "after tallies": " ".join(map(str, change.terms[len(change.schema.tallies) :][:8])),
        "message": digest(message),
    }


def table():
    return "\n".join(f"{name:<15} {value}" for name, value in vectors().items())


if __name__ == "__main__":
    print(table())
