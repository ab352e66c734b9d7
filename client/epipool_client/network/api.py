"""The server's routes as calls, with every reply checked."""

import base64
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar
from urllib.parse import urlencode

from cattrs import BaseValidationError, structure

from epipool_client.formats.daily_keys import derive
from epipool_client.log.state import Posting
from epipool_client.network.transport import Reply, Transport
from epipool_models.errors import FormatError
from epipool_models.protocol.key_batch import Batch, Entry, decode_batch
from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, verify
from epipool_models.protocol.slices import COMMON, Index, Slice, mailbox_of, part_name

JSON = {"Content-Type": "application/json"}
SIGNATURE = SIGNATURE_HEADER.lower()

_Document = TypeVar("_Document")


class Setback(Exception):
    """A step that could not be done now. `code` is the server's own, if it said no."""

    def __init__(
        self, cause: str, status: int = 0, code: str = "", retry_after: float | None = None
    ) -> None:
        super().__init__(cause)
        self.status, self.code, self.retry_after = status, code, retry_after

    @property
    def changed_nothing(self) -> bool:
        """A gateway's error, or none, leaves open whether the server acted."""
        return bool(self.code) and 400 <= self.status < 500


@dataclass
class _Cause:
    code: str = ""
    message: str = ""


@dataclass
class _Error:
    error: _Cause


@dataclass
class BatchRange:
    first: int
    last: int
    sliced: bool = False


@dataclass(kw_only=True)
class KeyResult(_Cause):
    status: str


@dataclass
class _KeyResults:
    results: list[KeyResult]


@dataclass
class _Receipts:
    rounds: tuple[int]


@dataclass
class _Time:
    time: int
    nonce: str


def _parse(kind: type[_Document], reply: Reply) -> _Document:
    try:
        return structure(json.loads(reply.body), kind)
    except (BaseValidationError, RecursionError, TypeError, ValueError):
        raise FormatError(f"the reply is not the server's: {reply.body[:40]!r}") from None


def upload_body(
    postings: Mapping[bytes, Posting], secret: bytes, mailbox_bits: int | None = None
) -> bytes:
    """Sorted by key, so that their order says nothing. `secret` is the phone's own.

    With no `mailbox_bits` the server has no mailboxes, and mail goes on the board.
    """

    def readers(posting: Posting) -> dict[str, object]:
        if posting.mailbox_tag is not None and mailbox_bits is not None:
            return {"mailbox": mailbox_of(posting.mailbox_tag, mailbox_bits)}
        return {} if posting.cells == (COMMON,) else {"cells": sorted(posting.cells)}

    def text(data: bytes) -> str:
        return base64.b64encode(data).decode()

    keys = [
        {
            "key": text(key),
            "day": posting.day,
            "payload": text(posting.payload),
            "revision": posting.revision,
            "secret": text(derive(secret, b"epipool owner v1" + key)),
            **readers(posting),
        }
        for key, posting in sorted(postings.items())
    ]
    return json.dumps({"version": 1, "keys": keys}, separators=(",", ":")).encode()


class Api:
    """Each call raises Setback, or FormatError for a reply that is not to be believed."""

    def __init__(self, transport: Transport, server_key: bytes) -> None:
        self._transport = transport
        self.server_key = server_key
        self.bytes_up = self.bytes_down = 0

    def call_twice(self, path: str, body: bytes, headers: Mapping[str, str]) -> Reply:
        """For a request that cannot be stored, and so should not wait for another sync."""
        with suppress(Setback):
            return self.call(path, body, headers)
        return self.call(path, body, headers)

    def call(self, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None) -> Reply:
        """A POST if there is a body, else a GET. The reply's header names are in lower case."""
        self.bytes_up += len(body)
        try:
            reply = self._transport("POST" if body else "GET", path, body, headers or {})
        except OSError as error:
            raise Setback(f"no reply from the server: {error}") from None
        self.bytes_down += len(reply.body)
        reply = reply._replace(headers={k.lower(): value for k, value in reply.headers.items()})
        if reply.status in (200, 304):
            return reply
        try:
            cause = _parse(_Error, reply).error
        except FormatError:
            cause = _Cause()
        wait = reply.headers.get("retry-after", "")
        raise Setback(
            f"the server answered {reply.status}: {cause.message[:200] or 'no reason given'}",
            reply.status,
            cause.code,
            float(wait) if wait.isdecimal() else None,
        )

    def time(self, nonce: bytes) -> float | None:
        """The server's, if it tells any, signed with the nonce so that nobody can replay it."""
        try:
            reply = self.call(f"/v1/time/{nonce.hex()}")
        except Setback as setback:
            if setback.status:  # a CDN may still have the rest
                return None
            raise
        verify(self.server_key, Signed.TIME, reply.body, reply.headers.get(SIGNATURE))
        told = _parse(_Time, reply)
        if told.nonce != nonce.hex():
            raise FormatError("the time came in answer to another request")
        return told.time

    def publication(self, etag: str) -> tuple[bytes, str] | None:
        """Its bytes and tag, or None if it is still the one with `etag`."""
        reply = self.call("/v1/posterior", headers={"If-None-Match": etag} if etag else {})
        if reply.status == 304 and etag:
            return None
        verify(self.server_key, Signed.PUBLICATION, reply.body, reply.headers.get(SIGNATURE))
        return reply.body, reply.headers.get("etag", "")

    def _lasting(self, pool: str, path: str) -> Reply:
        """Caches keep these for a year, and a new pool starts its numbers again."""
        return self.call(f"{path}?{urlencode({'pool': pool})}")

    def draws(self, pool: str, number: int) -> bytes:
        return self._lasting(pool, f"/v1/rounds/{number}/draws").body

    def allowance(self, pool: str, day: int) -> Reply:
        return self._lasting(pool, f"/v1/tokens/{day}")

    def span(self) -> BatchRange:
        return _parse(BatchRange, self.call("/v1/keys"))

    def _signed(self, pool: str, path: str, kind: Signed) -> bytes:
        reply = self._lasting(pool, path)
        verify(self.server_key, kind, reply.body, reply.headers.get(SIGNATURE))
        return reply.body

    def index(self, pool: str, number: int) -> Index:
        index = Index.decode(self._signed(pool, f"/v1/keys/{number}/index", Signed.INDEX))
        if index.batch != number:
            raise FormatError(f"the index of batch {index.batch} came in place of {number}'s")
        return index

    def slice(self, pool: str, number: int, name: str) -> list[Entry]:
        """All its parts. Even an empty one is signed, so none can be withheld in silence."""
        entries: list[Entry] = []
        part, parts = 0, 1
        while part < parts:
            asked = part_name(name, part)
            found = Slice.decode(
                self._signed(pool, f"/v1/keys/{number}/slices/{asked}", Signed.SLICE)
            )
            if (found.batch, found.name) != (number, asked):
                raise FormatError(f"another slice came in place of {asked} of batch {number}")
            entries += found.entries
            part, parts = part + 1, found.parts
        return entries

    def batch(self, pool: str, number: int) -> Batch:
        batch = decode_batch(self._signed(pool, f"/v1/keys/{number}", Signed.BATCH))
        if batch.number != number:
            raise FormatError(f"batch {batch.number} came in place of batch {number}")
        return batch

    def post_keys(self, body: bytes, count: int, payment: Mapping[str, str]) -> list[KeyResult]:
        results = _parse(_KeyResults, self.call("/v1/keys", body, {**JSON, **payment})).results
        if len(results) != count:
            raise FormatError(f"{len(results)} results came for {count} keys")
        return results

    def post_report(self, body: bytes, payment: Mapping[str, str]) -> KeyResult:
        headers = {"Content-Type": "application/octet-stream", **payment}
        results = _parse(_KeyResults, self.call("/v1/reports", body, headers)).results
        if len(results) != 1:
            raise FormatError(f"{len(results)} results came for one report")
        return results[0]

    def post_message(self, body: bytes, payment: Mapping[str, str]) -> int:
        """The round from which it counts."""
        headers = {"Content-Type": "application/octet-stream", **payment}
        return _parse(_Receipts, self.call("/v1/messages", body, headers)).rounds[0]
