"""How an anonymous one-use token travels with a write.

A token is a random nonce and its output under the server's VOPRF (RFC 9497, ristretto255), whose
key differs by day and purpose. The output is never sent: it keys a MAC of what the token pays for,
so a relay cannot spend it on anything else.
"""

import base64
import hmac
import struct
from typing import Literal, NamedTuple

from epipool_models.errors import FormatError

VERSION = 1
TOKEN_HEADER = "Epipool-Token"
CREDENTIAL_BYTES = 32
NONCE_BYTES = 32
# Tomorrow's tokens can be fetched today, so that fetching and spending are apart in time.
DAYS_AHEAD = 1

Purpose = Literal["messages", "keys"]
PURPOSES: tuple[Purpose, ...] = ("messages", "keys")

_SHOWN = struct.Struct(f"<BI{NONCE_BYTES}s32s")


def seal(output: bytes, paid_for: bytes) -> bytes:
    return hmac.digest(output, paid_for, "sha256")


class Shown(NamedTuple):
    """What the server sees of a token."""

    day: int
    nonce: bytes
    seal: bytes

    def encode(self) -> str:
        return base64.b64encode(_SHOWN.pack(VERSION, *self)).decode()

    @classmethod
    def decode(cls, text: str) -> "Shown":
        try:
            version, *fields = _SHOWN.unpack(base64.b64decode(text.strip(), validate=True))
        except (ValueError, struct.error):
            raise FormatError(f"a token is {_SHOWN.size} bytes in base64") from None
        if version != VERSION:
            raise FormatError(f"this server reads tokens of version {VERSION}, got {version}")
        return cls(*fields)
