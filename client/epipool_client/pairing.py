"""Pairing two phones, as an app sees it (docs/apps.md)."""

from epipool_client.beliefs.local_graph import sightings_of
from epipool_client.contacts import pairing
from epipool_client.device import Device, active
from epipool_client.errors import PhoneError
from epipool_client.formats.daily_keys import day_of
from epipool_client.log.state import Partner


class Pairing:
    """One side of a pairing. Swap `offer`, call `accept`, swap `challenge()`, call `finish`."""

    def __init__(self, device: Device, name: str) -> None:
        self._device, self._name = device, name
        self._handshake = pairing.Handshake(device.random)
        self._partner: Partner | None = None
        self.offer = self._handshake.offer

    def accept(self, offer: bytes) -> str:
        """Returns a code. If it differs between the two phones, someone is in between: stop."""
        self._partner, code = self._handshake.agree(offer, day_of(self._device.clock()))
        return code

    def _agreed(self) -> Partner:
        if self._partner is None:
            raise PhoneError("accept the other phone's offer first")
        return self._partner

    def challenge(self) -> bytes:
        """The bytes to hand to the other phone's `finish`, once the codes agree."""
        partner = self._agreed()
        with self._device.changing("identity") as state:
            return pairing.challenge(
                partner, active(state).identity, self._device.random, has_mailbox=True
            )

    def finish(self, challenge: bytes) -> int:
        """Store the partner, and return how many sightings in the log were of their phone."""
        partner = self._agreed()
        with self._device.changing() as state:
            partner.keys.update(pairing.answer(partner, challenge, active(state).sightings))
            for name, other in list(state.mail.partners.items()):
                if set(other.keys.values()) & set(partner.keys.values()):
                    del state.mail.partners[name]  # the same phone, paired afresh
            if self._name in state.mail.partners:
                raise PhoneError(f"another partner is called {self._name!r}; unpair them first")
            state.mail.partners[self._name] = partner
            return len(sightings_of({self._name: partner}, state.sightings))
