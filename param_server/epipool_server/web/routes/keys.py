"""The routes of the key board."""

from typing import Annotated, Any

from flask import Blueprint, Response
from pydantic import Field, ValidationError

from epipool_models.protocol.key_batch import KEY_BYTES, PAYLOAD_BYTES, SECRET_BYTES, Entry
from epipool_models.protocol.slices import COMMON, MOST_CELLS_OF_A_KEY
from epipool_server.clock import DAY_SECONDS
from epipool_server.errors import Refused
from epipool_server.store.board import KeyPosting
from epipool_server.web import intake
from epipool_server.web.context import current
from epipool_server.web.documents import BRIEFLY, Document
from epipool_server.web.guards import refuse_other_pools
from epipool_server.web.openapi import BINARY, WHOLE, described, list_of, record
from epipool_server.web.replies import (
    cause,
    json_reply,
    parse_json,
    read_body,
)
from epipool_server.web.routes.tokens import take_payment
from epipool_server.web.schemas import VERSION, Day, Strict, Versioned, exactly

# Matching allows this much drift, so until then a published key could still be replayed.
_EMBARGO_SECONDS = 2 * 3600
# A key takes about 470 bytes of compact JSON; the rest is room for its cells, spaces and escapes.
_BYTES_PER_KEY = 1024

_REASONS = {
    "not_owner": "only the key's first publisher may revise it",
    "superseded": "a later revision of this key is already published",
    "conflict": "this revision is already published with another payload; use the next number",
    "wrong_day": "this key is already published for another day",
}

routes = Blueprint("keys", __name__, url_prefix="/v1")


class Key(Strict):
    key: Annotated[bytes, *exactly(KEY_BYTES)]
    day: Day
    payload: Annotated[bytes, *exactly(PAYLOAD_BYTES)]
    revision: Annotated[int, Field(ge=0, lt=2**53)]
    secret: Annotated[bytes, *exactly(SECRET_BYTES)]
    cells: Annotated[
        list[Annotated[int, Field(ge=0, le=COMMON)]],
        Field(min_length=1, max_length=MOST_CELLS_OF_A_KEY),
    ] = Field(default=[COMMON])
    mailbox: Annotated[int, Field(ge=1, lt=2**32)] | None = None


class Upload(Versioned):
    keys: list[Key]


class _UncheckedUpload(Versioned):
    """Keys are checked one by one, so that a bad one does not fail the rest."""

    keys: list[Any]


def _refused(code: str, message: str) -> dict[str, Any]:
    return {"status": "refused", "code": code, "message": message}


def _posting(
    item: object, now: float, days: range, mailbox_bits: int
) -> KeyPosting | dict[str, Any]:
    try:
        key = Key.model_validate(item)
    except ValidationError as error:
        return _refused("malformed", cause(error))
    if now < (key.day + 1) * DAY_SECONDS + _EMBARGO_SECONDS:
        return _refused("too_early", f"a key of day {key.day} is public two hours after it ends")
    if key.day < days.start:
        return _refused("expired", f"day {key.day} is before the oldest day held, {days.start}")
    if key.mailbox is not None and key.mailbox >> mailbox_bits != 1:
        return _refused("wrong_mailbox", f"this server's mailboxes have {mailbox_bits} bits")
    entry, cells = Entry(key.key, key.day, key.payload), tuple(sorted(set(key.cells)))
    return KeyPosting(entry, key.revision, key.secret, cells, key.mailbox)


@routes.post("/keys")
@described(
    record(results=list_of(record(status={"enum": ["accepted", "refused"]}))),
    *(400, 401, 403, 413, 429, 503),
    body=Upload,
    security="token",
)
def post_keys() -> Response:
    """Publish or revise daily keys.

    There is one result for each key, in order: accepted, with its `batch`, or refused, with a
    `code` and a `message`. One bad key never fails the others.
    """
    context = current()
    most = context.settings.keys_per_request
    body = read_body(_BYTES_PER_KEY * (most + 1))
    items = parse_json(_UncheckedUpload, body).keys
    if len(items) > most:
        raise Refused(413, "too_large", f"too large: {len(items)} keys, and the limit is {most}")
    take_payment(context, "keys", [body])
    now, today = context.clock(), context.today
    days = range(today - context.settings.key_days, today)
    checked = [_posting(item, now, days, context.settings.mailbox_bits) for item in items]
    board, postings = context.store.board, [p for p in checked if isinstance(p, KeyPosting)]
    answers = iter(
        context.posting(intake.KeyUpload(board, days, postings)) or board.post(postings, days)
    )
    results = [_result(next(answers)) if isinstance(p, KeyPosting) else p for p in checked]
    return json_reply({"results": results})


def _result(answer: int | str) -> dict[str, Any]:
    if isinstance(answer, str):
        return _refused(answer, _REASONS[answer])
    return {"status": "accepted", "batch": answer}


@routes.get("/keys")
@described(record(version=WHOLE, first=WHOLE, last=WHOLE), 404, 503, by_pool=True)
def index() -> Response:
    """The oldest batch still held and the newest sealed. `last` is 0 while there is none."""
    refuse_other_pools()
    first, last = current().store.board.span()
    return json_reply(
        {"version": VERSION, "first": first, "last": last, "sliced": True}, cache_control=BRIEFLY
    )


def check_sealed(number: int) -> None:
    refuse_other_pools()
    first, last = current().store.board.span()
    if not 1 <= number <= last:
        raise Refused(404, "not_found", f"batch {number} is not sealed; the last is {last}")
    if number < first:
        raise Refused(410, "expired", f"batch {number} has expired")


def sealed_reply(number: int, body: bytes | None, signature: str) -> Response:
    context = current()
    if body is None:
        check_sealed(number)  # it may have expired just now
        raise Refused(404, "not_found", f"batch {number} is not kept in this form")
    # Not for a year, as rounds are: caches should forget keys too.
    lifetime = context.settings.key_days * DAY_SECONDS
    document = Document.of(context.store.pool_id, body, "application/octet-stream", signature)
    return document.numbered_reply(f"public, max-age={lifetime}, immutable")


@routes.get("/keys/<int:number>")
@described(BINARY, 304, 404, 409, 410, 503, by_pool=True)
def batch(number: int) -> Response:
    """A sealed batch, without its mailboxes, signed in Epipool-Signature. It never changes."""
    check_sealed(number)
    board = current().store.board
    if sealed := board.batch(number):
        return sealed_reply(number, *sealed)
    if board.index(number):
        raise Refused(409, "cells_only", "this board is served only by cell; the app must set one")
    return sealed_reply(number, None, "")
