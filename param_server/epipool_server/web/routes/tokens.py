"""Enrolling devices, issuing blind tokens to them, and taking the tokens back with writes."""

import base64
import hmac
import json
import logging
from collections.abc import Sequence
from typing import Annotated, Any

from flask import Blueprint, Response, request
from pydantic import Field
from voprf.ristretto import BlindedInput

from epipool_models.errors import FormatError
from epipool_models.protocol.signing import Signed, sign
from epipool_models.protocol.tokens import (
    CREDENTIAL_BYTES,
    DAYS_AHEAD,
    PURPOSES,
    TOKEN_HEADER,
    Purpose,
    Shown,
    seal,
)
from epipool_server.enrolment import load_hook, token_evaluator
from epipool_server.errors import Refused
from epipool_server.web.context import Context, current
from epipool_server.web.documents import Document
from epipool_server.web.guards import refuse_other_pools
from epipool_server.web.openapi import TEXT, WHOLE, described, list_of, record
from epipool_server.web.replies import json_reply, read_json
from epipool_server.web.schemas import VERSION, Day, Versioned, exactly

_BODY_BYTES = 65_536
_ELEMENT_BYTES = 32

log = logging.getLogger(__name__)
routes = Blueprint("tokens", __name__, url_prefix="/v1")

_Credential = Annotated[bytes, *exactly(CREDENTIAL_BYTES)]
_Blinded = Annotated[list[Annotated[bytes, *exactly(_ELEMENT_BYTES)]], Field(min_length=1)]


class Enrolment(Versioned):
    credential: _Credential
    code: str | None = None
    proof: str | None = None


class Order(Versioned):
    credential: _Credential
    day: Day
    messages: _Blinded
    keys: _Blinded


def _allowance(context: Context, purpose: Purpose) -> int:
    settings = context.settings
    return settings.message_tokens if purpose == "messages" else settings.key_tokens


def _issuing(day: int | None = None) -> Context:
    context = current()
    if not context.settings.tokens:
        raise Refused(404, "no_tokens", "this server takes writes without tokens")
    if day is not None and not 0 <= day - context.today <= DAYS_AHEAD:
        raise Refused(
            404, "wrong_day", f"tokens are issued for today, {context.today}, and for tomorrow"
        )
    return context


@routes.post("/devices")
@described(record(enrolled={"const": True}), 400, 403, 404, 413, 429, 503, body=Enrolment)
def enrol() -> Response:
    """Enrol a device, with a one-use code or a proof for the operator's hook. A retry is safe."""
    context = _issuing()
    offer = read_json(Enrolment, _BODY_BYTES)
    devices = context.store.devices
    if not devices.is_enrolled(offer.credential):
        if offer.code is not None:
            days = range(context.today - context.settings.code_days, context.today + 2)
            if not devices.claim(offer.code, offer.credential, days):
                raise Refused(403, "bad_code", "the enrolment code is unknown, used or expired")
        elif not _hook_admits(context.settings.enrolment_hook, offer.proof):
            raise Refused(403, "bad_proof", "enrolling needs a code, or a proof that passes")
    devices.enrol(offer.credential)
    return json_reply({"enrolled": True})


def _hook_admits(name: str, proof: str | None) -> bool:
    if not name or proof is None:
        return False
    try:
        return load_hook(name)(proof) is True
    except Exception as error:
        # Only its type: the text may quote the proof, which can name the device.
        log.warning("the enrolment hook raised %s", type(error).__name__)
        raise Refused(503, "unavailable", "the proof cannot be checked now") from None


@routes.get("/tokens/<int:day>")
@described(record(version=WHOLE, day=WHOLE), 304, 404, 503, by_pool=True)
def allowance(day: int) -> Response:
    """A day's public keys and numbers of tokens, signed in the header Epipool-Signature."""
    refuse_other_pools()
    context = _issuing(day)
    store = context.store
    document: dict[str, Any] = {"version": VERSION, "day": day}
    for purpose in PURPOSES:
        key = token_evaluator(store.token_seed, purpose, day).public_key.serialize()
        document[purpose] = {
            "key": base64.b64encode(key).decode(),
            "count": _allowance(context, purpose),
        }
    body = json.dumps(document).encode()
    signature = sign(store.private_key, Signed.ALLOWANCE, body)
    signed = Document.of(store.pool_id, body, "application/json", signature)
    return signed.numbered_reply("public, max-age=600")


@routes.post("/tokens")
@described(
    record(messages=list_of(TEXT), keys=list_of(TEXT)),
    400,
    403,
    404,
    409,
    413,
    429,
    503,
    body=Order,
)
def issue() -> Response:
    """Evaluate a device's blinded tokens for one day. Only the same request can be repeated."""
    _issuing()
    order = read_json(Order, _BODY_BYTES)
    context = _issuing(order.day)
    store = context.store
    if not store.devices.is_enrolled(order.credential):
        raise Refused(403, "not_enrolled", "this device is not enrolled")
    blinded = {}
    for purpose, elements in zip(PURPOSES, (order.messages, order.keys), strict=True):
        if len(elements) > (most := _allowance(context, purpose)):
            raise Refused(403, "over_allowance", f"a device gets {most} tokens a day for {purpose}")
        try:
            blinded[purpose] = [BlindedInput.deserialize(element) for element in elements]
        except ValueError as error:
            raise Refused(400, "malformed", f"{purpose}: {error}") from None
    asked = bytes([len(order.messages)]) + b"".join(order.messages + order.keys)
    if not store.devices.issue(order.credential, order.day, asked):
        raise Refused(409, "already_issued", f"this device has had its tokens for day {order.day}")
    reply = {}
    for purpose, inputs in blinded.items():
        evaluate = token_evaluator(store.token_seed, purpose, order.day).evaluate
        reply[purpose] = [base64.b64encode(evaluate(each).serialize()).decode() for each in inputs]
    return json_reply(reply)


def take_payment(
    context: Context, purpose: str, bodies: Sequence[bytes], epoch: int | None = None
) -> None:
    """Spend a token for each of `bodies`, if this server asks for them: today's, or an epoch's."""
    if not context.settings.tokens:
        return
    header = request.environ.get("HTTP_EPIPOOL_TOKEN")
    texts = header.split(",") if header else []
    if len(texts) != len(bodies):
        raise Refused(
            401, "token_needed", f"{TOKEN_HEADER} has {len(texts)} tokens and needs {len(bodies)}"
        )
    today, uses = context.today if epoch is None else epoch, []
    evaluator = token_evaluator(context.store.token_seed, purpose, today)
    for text, body in zip(texts, bodies, strict=True):
        try:
            token = Shown.decode(text)
        except FormatError as error:
            raise Refused(401, "bad_token", str(error)) from None
        if token.day != today:
            raise Refused(401, "token_of_other_day", f"the token is for {token.day}, not {today}")
        expected = seal(evaluator.evaluate_known_input(token.nonce), body)
        if not hmac.compare_digest(token.seal, expected):
            raise Refused(401, "bad_token", f"the token is not this server's, for these {purpose}")
        uses.append((purpose.encode() + token.nonce, token.seal))
    if not context.store.devices.spend(today, uses, of_epoch=epoch is not None):
        raise Refused(403, "token_spent", "the token has already paid for something else")
