"""The phone: its log, beliefs, advice and contributions. See docs/apps.md."""

from epipool_client.advice import Advice
from epipool_client.errors import NotReady, PhoneError
from epipool_client.phone import Pairing, Phone, Repeat
from epipool_client.risk import Risk, Transmission
from epipool_client.state import Onset, Sighting, Test
from epipool_client.sync import SyncReport
from epipool_client.transport import HttpTransport, Reply, Transport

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
    "Sighting",
    "SyncReport",
    "Test",
    "Transmission",
    "Transport",
]
