"""Weighing a sighting again once its key reveals the power at which it was sent."""

from collections.abc import Iterable
from dataclasses import replace

from epipool_client.formats.daily_keys import Matcher, transmit_power_of
from epipool_client.log.checks import weight_of_signal
from epipool_client.log.state import Records, Sighting


def reweigh(records: Records, sightings: Iterable[Sighting], key: bytes) -> list[Sighting]:
    """`sightings` are of `key`. Returns them as the log now holds them."""
    found = []
    for sighting in sightings:
        if signal := sighting.signal:
            power = transmit_power_of(key, sighting.identifier, signal.metadata)
            if power is not None:
                weight = weight_of_signal(sighting.duration, signal.rssi, power)
                sighting = replace(sighting, weight=weight)
            sighting = replace(sighting, signal=None)
            records.entries[sighting.id] = sighting
        found.append(sighting)
    return found


def reweigh_partners(records: Records) -> None:
    """Partners and members of groups give their keys ahead, and do not publish them for us."""
    waiting = [sighting for sighting in records.sightings if sighting.signal]
    keys = [(key, day) for known in records.mail.known.values() for day, key in known.keys.items()]
    if waiting and keys:
        matcher = Matcher((sighting.identifier, sighting.time) for sighting in waiting)
        for key, sighting in matcher.matches(keys):
            reweigh(records, [waiting[sighting]], keys[key][0])
