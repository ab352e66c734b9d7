"""The phone's half of anonymous one-use tokens. It does no I/O: it makes and reads bodies.

The server knows which device it gave tokens to, but signs them blind, so it cannot tell whose
token it is later shown.
"""

import base64
import json
import secrets
from dataclasses import dataclass, field

from voprf.ristretto import Client, PublicKey, VerifiableOutput

from epipool_models.errors import FormatError
from epipool_models.protocol.signing import Signed, verify
from epipool_models.protocol.tokens import (
    CREDENTIAL_BYTES,
    NONCE_BYTES,
    PURPOSES,
    VERSION,
    Purpose,
    Shown,
    seal,
)

_MOST_TOKENS = 64
_UNREADABLE = (KeyError, ValueError, TypeError, RecursionError)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def new_credential() -> bytes:
    """The device's secret name. Store it before enrolling, so that a lost reply can be retried."""
    return secrets.token_bytes(CREDENTIAL_BYTES)


def enrolment(credential: bytes, code: str | None = None, proof: str | None = None) -> bytes:
    """The body of `POST /v1/devices`, with a code or a proof for the operator's own check."""
    offered = {"code": code} if proof is None else {"proof": proof}
    return json.dumps({"version": VERSION, "credential": _text(credential), **offered}).encode()


@dataclass(frozen=True)
class Token:
    """Good on one UTC `day`, for one message or one upload of keys."""

    purpose: Purpose
    day: int
    nonce: bytes
    output: bytes = field(repr=False)

    def header(self, body: bytes) -> str:
        """The value of `Epipool-Token`. Once sent, the token is good only for retrying `body`."""
        return Shown(self.day, self.nonce, seal(self.output, body)).encode()


class TokenRequest:
    """A device's one request for a day's tokens. Ask for all, so that the number says nothing.

    `allowance` and `signature` are the body and signature of `GET /v1/tokens/DAY`. The same `body`
    may be sent again after a lost reply. It cannot be stored: if the process ends before `finish`,
    that day's tokens are lost.
    """

    def __init__(
        self,
        credential: bytes,
        day: int,
        allowance: bytes,
        signature: str | None,
        server_key: bytes,
    ) -> None:
        verify(server_key, Signed.ALLOWANCE, allowance, signature)
        self._day = day
        try:
            document = json.loads(allowance)
            if (document["version"], document["day"]) != (VERSION, day):
                raise ValueError(f"it is version {document['version']} for day {document['day']}")
            self._keys = {
                purpose: PublicKey.deserialize(base64.b64decode(document[purpose]["key"]))
                for purpose in PURPOSES
            }
            self._nonces = {
                purpose: [
                    secrets.token_bytes(NONCE_BYTES)
                    for _ in range(min(document[purpose]["count"], _MOST_TOKENS))
                ]
                for purpose in PURPOSES
            }
        except _UNREADABLE as error:
            raise FormatError(f"not the allowance of day {day}: {error!r}") from None
        self._blinds = {p: [Client.blind(nonce) for nonce in self._nonces[p]] for p in PURPOSES}
        blinded = {p: [_text(each.serialize()) for _, each in self._blinds[p]] for p in PURPOSES}
        self.body = json.dumps(
            {"version": VERSION, "credential": _text(credential), "day": day, **blinded}
        ).encode()

    def finish(self, reply: bytes) -> list[Token]:
        """Check the server's proof that it used the day's public keys, and unblind the tokens."""
        tokens = []
        try:
            document = json.loads(reply)
            for purpose in PURPOSES:
                # One by one: the library's batch call panics on a wrong proof, and this raises.
                for nonce, (client, _), text in zip(
                    self._nonces[purpose], self._blinds[purpose], document[purpose], strict=True
                ):
                    evaluated = VerifiableOutput.deserialize(base64.b64decode(text))
                    output = client.finalize(evaluated, self._keys[purpose])
                    tokens.append(Token(purpose, self._day, nonce, output))
        except _UNREADABLE as error:
            raise FormatError(f"the server's tokens do not verify: {error!r}") from None
        return tokens


class EpochTokenRequest:
    """A device's one request for an epoch's token. `key` is from the signed publication."""

    def __init__(self, credential: bytes, epoch: int, key: bytes) -> None:
        self._epoch, self._key, self._nonce = epoch, key, secrets.token_bytes(NONCE_BYTES)
        self._client, blinded = Client.blind(self._nonce)
        order = {"credential": _text(credential), "blinded": _text(blinded.serialize())}
        self.body = json.dumps({"version": VERSION, **order}).encode()

    def header(self, reply: bytes, paid_for: bytes) -> str:
        """Check the server's proof, and give the value of `Epipool-Token` for one report."""
        try:
            evaluated = VerifiableOutput.deserialize(base64.b64decode(json.loads(reply)["token"]))
            output = self._client.finalize(evaluated, PublicKey.deserialize(self._key))
        except _UNREADABLE as error:
            raise FormatError(f"the server's token does not verify: {error!r}") from None
        return Shown(self._epoch, self._nonce, seal(output, paid_for)).encode()
