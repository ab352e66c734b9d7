"""Two phones agree on a secret, and find their past meetings by a private challenge.

It identifies repeated encounters as in Tang (2020), section 5.1.

Each sends an offer, then a challenge, over any channel that their owners trust. A challenge holds
one request for every ten minutes of the log: that day's key, locked by the identifier that was then
broadcast. Only a phone that heard the identifier can open it. The rest are dummies to it, so the
challenge says nothing of when, or whether, its sender met anyone else.
"""

import struct
from collections.abc import Iterable, Mapping

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from epipool_client.formats.daily_keys import INTERVALS, Matcher, Random, derive, identifiers
from epipool_client.formats.letters import KEY_DAYS, LETTER_DAYS, lock, unlock
from epipool_client.log.state import Identity, Partner, Sighting
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import KEY_BYTES

_OFFER = b"EPO\x01"
_CHALLENGE = b"EPC\x01"
_PURPOSE = b"epipool challenge v1"
_LABEL_BYTES = 8
_REQUEST = struct.Struct(f"{_LABEL_BYTES}s{KEY_BYTES}s")
# A request for this in place of an identifier says that its sender reads mailboxes.
_MAILBOX = b"mailbox"
_COMING_DAYS = KEY_DAYS[-1]
_HEADER = struct.Struct("<I" + f"{KEY_BYTES}s" * _COMING_DAYS)


def _xor(a: bytes, b: bytes) -> bytes:
    return bytes(x ^ y for x, y in zip(a, b, strict=True))


def _label_and_pad(secret: bytes, identifier: bytes) -> tuple[bytes, bytes]:
    label, pad = _REQUEST.unpack(derive(secret, b"epipool request v1" + identifier, _REQUEST.size))
    return label, pad


class Handshake:
    """One side of a pairing: send `offer`, then `agree`, then swap challenges."""

    def __init__(self, random: Random) -> None:
        self._private = X25519PrivateKey.from_private_bytes(random(32))
        self.offer = _OFFER + self._private.public_key().public_bytes_raw()

    def agree(self, offer: bytes, today: int) -> tuple[Partner, str]:
        """The new partner, and a code that is the same on both phones if nobody is in between."""
        if len(offer) != len(self.offer) or not offer.startswith(_OFFER):
            raise FormatError("not an offer to pair, of version 1")
        if offer == self.offer:
            raise FormatError("this offer is the phone's own")
        try:
            shared = self._private.exchange(X25519PublicKey.from_public_bytes(offer[len(_OFFER) :]))
        except ValueError:
            raise FormatError("the offer's public key is not usable") from None
        sending = derive(shared, b"epipool pair v1" + self.offer + offer, 32)
        receiving = derive(shared, b"epipool pair v1" + offer + self.offer, 32)
        code = derive(shared, b"epipool code v1" + b"".join(sorted([offer, self.offer])))
        return Partner(sending, receiving, today), code.hex(" ", 2)


def challenge(
    partner: Partner,
    identity: Identity,
    random: Random,
    days: int = LETTER_DAYS,
    has_mailbox: bool = False,
) -> bytes:
    """Always of one size. It also gives the keys of the day of pairing and the week after."""
    today, requests = (
        partner.since,
        [b"".join(_label_and_pad(partner.sending, _MAILBOX))] * has_mailbox,
    )
    for day in range(today - days, today):
        if key := identity.keys.get(day):
            for identifier in identifiers(key, day):
                label, pad = _label_and_pad(partner.sending, identifier)
                requests.append(label + _xor(key, pad))
        else:
            requests += [random(_REQUEST.size) for _ in range(INTERVALS)]
    coming = (identity.key(today + ahead, random) for ahead in range(_COMING_DAYS))
    text = _HEADER.pack(today, *coming) + b"".join(sorted(requests))
    return _CHALLENGE + lock(partner.sending, _PURPOSE, text, random)


def answer(partner: Partner, data: bytes, sightings: Iterable[Sighting]) -> Mapping[int, bytes]:
    """The partner's keys, by day, that their challenge yields to someone with these sightings.

    It also sets `partner.has_mailbox`.
    """
    if not data.startswith(_CHALLENGE):
        raise FormatError("not a challenge of version 1")
    text = unlock(partner.receiving, _PURPOSE, data[len(_CHALLENGE) :])
    if len(text) < _HEADER.size or (len(text) - _HEADER.size) % _REQUEST.size:
        raise FormatError("the challenge has the wrong size")
    today, *coming = _HEADER.unpack_from(text)
    requests = dict(_REQUEST.iter_unpack(text[_HEADER.size :]))
    partner.has_mailbox = _label_and_pad(partner.receiving, _MAILBOX)[0] in requests
    opened, candidates = [], set()
    for sighting in sightings:
        label, pad = _label_and_pad(partner.receiving, sighting.identifier)
        if label in requests:
            opened.append((sighting.identifier, sighting.time))
            key = _xor(requests[label], pad)
            candidates |= {(key, sighting.day + drift) for drift in (-1, 0, 1)}
    # A key is believed only if it yields the identifier that opened it.
    keys = list(candidates)
    met = {keys[place][1]: keys[place][0] for place, _ in Matcher(opened).matches(keys)}
    return met | dict(enumerate(coming, today))
