"""Ed25519 signatures on what the server publishes, so that a CDN need not be trusted."""

import base64
from enum import Enum

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from epipool_models.errors import FormatError

SIGNATURE_HEADER = "Epipool-Signature"


class Signed(Enum):
    """What a signature is for. The value is signed in front of the body."""

    PUBLICATION = b"epipool publication v1\n"
    BATCH = b"epipool batch v1\n"
    INDEX = b"epipool index v1\n"
    SLICE = b"epipool slice v1\n"
    ALLOWANCE = b"epipool allowance v1\n"
    TIME = b"epipool time v1\n"


class SignatureError(FormatError):
    """A body that the server's key did not sign."""


def new_private_key() -> bytes:
    return Ed25519PrivateKey.generate().private_bytes_raw()


def public_key(private_key: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(private_key).public_key().public_bytes_raw()


def sign(private_key: bytes, kind: Signed, body: bytes) -> str:
    """The value of the signature header for `body`."""
    signature = Ed25519PrivateKey.from_private_bytes(private_key).sign(kind.value + body)
    return base64.b64encode(signature).decode()


def verify(key: bytes, kind: Signed, body: bytes, signature: str | None) -> None:
    """Raise SignatureError unless the header's value `signature` is public `key`'s for `body`."""
    name = kind.name.lower()
    if not signature:
        raise SignatureError(f"the {name} came without a signature")
    verifier = Ed25519PublicKey.from_public_bytes(key)
    try:
        verifier.verify(base64.b64decode(signature, validate=True), kind.value + body)
    except (InvalidSignature, ValueError):
        raise SignatureError(
            f"the {name} is not signed by the server key that this phone was set up with"
        ) from None
