"""The phone: its log, beliefs, advice and contributions. See docs/apps.md."""

from epipool_client.advice import Advice, Sentence
from epipool_client.beliefs.risk import Risk, Transmission
from epipool_client.errors import NotReady, PhoneError
from epipool_client.log.state import (
    CheckIn,
    Onset,
    PastInfection,
    Sighting,
    Status,
    Test,
    TestAdvice,
)
from epipool_client.network.transport import HttpTransport, Reply, Transport
from epipool_client.pairing import Pairing
from epipool_client.phone import Phone, Repeat
from epipool_client.sync.session import SyncReport

__all__ = [
    "Advice",
    "CheckIn",
    "HttpTransport",
    "NotReady",
    "Onset",
    "Pairing",
    "PastInfection",
    "Phone",
    "PhoneError",
    "Repeat",
    "Reply",
    "Risk",
    "Sentence",
    "Sighting",
    "Status",
    "SyncReport",
    "Test",
    "TestAdvice",
    "Transmission",
    "Transport",
]
