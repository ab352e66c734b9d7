"""The phone: its log, beliefs, advice and contributions. See docs/apps.md."""

from epipool_client.advice import Advice, Sentence
from epipool_client.beliefs.risk import Risk, Transmission
from epipool_client.errors import NotReady, PhoneError
from epipool_client.log.state import Onset, Sighting, Test
from epipool_client.network.transport import HttpTransport, Reply, Transport
from epipool_client.phone import Pairing, Phone, Repeat
from epipool_client.sync.session import SyncReport

__all__ = [
    "Advice",
    "HttpTransport",
    "NotReady",
    "Onset",
    "Pairing",
    "Phone",
    "PhoneError",
    "Repeat",
    "Reply",
    "Risk",
    "Sentence",
    "Sighting",
    "SyncReport",
    "Test",
    "Transmission",
    "Transport",
]
