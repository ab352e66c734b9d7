"""Routes that serve published rounds, which a CDN can cache, and the time, which it cannot."""

import base64
import re

from flask import Blueprint, Response

from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, sign
from epipool_server.errors import Refused
from epipool_server.web.context import current
from epipool_server.web.documents import BRIEFLY, IMMUTABLE
from epipool_server.web.guards import refuse_other_pools
from epipool_server.web.openapi import ANY_OBJECT, BINARY, TEXT, WHOLE, described, list_of, record
from epipool_server.web.replies import json_reply
from epipool_server.web.schemas import VERSION

routes = Blueprint("publications", __name__, url_prefix="/v1")

_PUBLICATION = record(version=WHOLE, pool=TEXT, round=WHOLE, summary=ANY_OBJECT, limits=ANY_OBJECT)


def missing_round(number: int) -> Refused:
    """Why round `number` has no files."""
    if current().store.rounds.entry(number):
        return Refused(410, "expired", f"the files of round {number} have expired")
    return Refused(404, "not_found", f"round {number} is not published")


@routes.get("/posterior")
@described(_PUBLICATION, 304, 503)
def posterior() -> Response:
    """The latest publication, signed in the header Epipool-Signature."""
    latest = current().snapshot().latest
    if latest is None:
        raise Refused(503, "not_ready", "the worker has not yet published the prior")
    return latest.publication.reply(BRIEFLY)


@routes.get("/rounds")
@described(record(version=WHOLE, rounds=list_of(ANY_OBJECT), voided_rounds=list_of(WHOLE)), 503)
def history() -> Response:
    """A summary of every published round, oldest first."""
    rounds = current().store.rounds
    document = {
        "version": VERSION,
        "rounds": rounds.history(),
        "voided_rounds": rounds.head().voided,
    }
    return json_reply(document, cache_control=BRIEFLY)


@routes.get("/rounds/<int:number>")
@described(_PUBLICATION, 304, 404, 410, 503, by_pool=True)
def publication(number: int) -> Response:
    """One round's publication, signed in the header Epipool-Signature. It never changes."""
    refuse_other_pools()
    context = current()
    latest = context.snapshot().latest
    found = latest.publication if latest and latest.round == number else context.publication(number)
    if found is None:
        raise missing_round(number)
    return found.numbered_reply(IMMUTABLE)


@routes.get("/rounds/<int:number>/draws")
@described(BINARY, 304, 404, 410, 503, by_pool=True)
def draws(number: int) -> Response:
    """The draws with which a phone divides out its share. The publication gives their hash."""
    refuse_other_pools()
    context = current()
    latest = context.snapshot().latest
    found = latest.draws if latest and latest.round == number else context.draws(number)
    if found is None:
        raise missing_round(number)
    return found.numbered_reply(IMMUTABLE)


@routes.get("/signing-key")
@described(record(version=WHOLE, key=TEXT), 503)
def signing_key() -> Response:
    """The Ed25519 public key, for building into an app. A phone never fetches it."""
    key = base64.b64encode(current().store.public_key).decode()
    return json_reply({"version": VERSION, "key": key})


@routes.get("/time/<nonce>")
@described(record(version=WHOLE, time=WHOLE, nonce=TEXT), 400, 503)
def time(nonce: str) -> Response:
    """Seconds since 1970, signed with the caller's nonce in the header Epipool-Signature."""
    if not re.fullmatch("[0-9a-f]{32}", nonce):
        raise Refused(400, "malformed", "a nonce is 16 bytes in lower-case hexadecimal")
    context = current()
    reply = json_reply({"version": VERSION, "time": int(context.clock()), "nonce": nonce})
    reply.headers[SIGNATURE_HEADER] = sign(context.store.private_key, Signed.TIME, reply.data)
    return reply
