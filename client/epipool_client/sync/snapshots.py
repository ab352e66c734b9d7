"""Sending a private pool one snapshot in each epoch, within the phone's own budget."""

import base64
import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from epipool_client.log.state import Receipt, Snapshots
from epipool_client.network.api import JSON, Setback
from epipool_client.pool import ledger
from epipool_client.sync.visit import Visit
from epipool_models.errors import FormatError
from epipool_models.private.budget import affordable
from epipool_models.private.frame import Frame
from epipool_models.private.report import Report, encoded
from epipool_models.protocol.tokens import TOKEN_HEADER

# A void can bring back an earlier epoch's sum.
_KEPT = 4


def _allowed(visit: Visit, frame: Frame, section: Mapping[str, Any]) -> None:
    """The app's budget holds, or else the first that a pool stated. No server can raise it."""
    own = visit.state.snapshots
    if own.budget is None and (stated := section["budget"]):
        own.budget = float(stated["epsilon"]), float(stated["delta"])
    budget = visit.terms.privacy or own.budget
    if budget and not (frame.noise and affordable(own.spent + frame.cost, *budget)):
        raise Setback(f"this epoch would take the phone over its privacy budget of {budget}")


def _token(visit: Visit, frame: Frame, key: bytes, body: bytes) -> str:
    from epipool_client.network.tokens import EpochTokenRequest  # loads the VOPRF library

    request = EpochTokenRequest(visit.state.wallet.credential, frame.epoch, key)
    path = f"/v1/epochs/{frame.epoch}/token"
    # Only this very request can be repeated, and it does not outlive the sync.
    with suppress(Setback):
        return request.header(visit.api.call(path, request.body, JSON).body, body)
    return request.header(visit.api.call(path, request.body, JSON).body, body)


def _make(visit: Visit, frame: Frame, section: Mapping[str, Any], helper_key: bytes) -> None:
    own, random, publication = (
        visit.state.snapshots,
        visit.device.random,
        visit.device.held.publication,
    )
    point = publication.layout.coordinates(publication.expansion)
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(random(32)).digest()))
    snapshot, vdaf = (
        frame.snapshot(frame.measured(visit.whole_likelihood(), point), rng),
        frame.vdaf(),
    )
    keys = base64.b64decode(section["leader_key"]), helper_key
    body = Report.of(frame, vdaf, encoded(frame, vdaf, snapshot), keys, random).encode()
    own.token = ""
    if visit.needs_tokens:
        own.token = _token(visit, frame, base64.b64decode(section["token_key"]), body)
    own.pending, own.last_epoch = body, frame.epoch
    own.pending_terms = ledger.pack(frame.likelihood(*frame.parts(snapshot), 1))
    own.spent += frame.cost if frame.noise else 0.0


def _deliver(visit: Visit, own: Snapshots) -> None:
    if not own.pending:
        return
    visit.device.save()  # so that no crash can lead to a second snapshot in this epoch
    try:
        result = visit.api.post_report(own.pending, {TOKEN_HEADER: own.token} if own.token else {})
    except Setback as setback:
        if setback.changed_nothing and setback.status != 429:
            own.pending = own.pending_terms = b""
        raise
    terms, own.pending, own.pending_terms = own.pending_terms, b"", b""
    if result.status == "accepted":
        own.counted = [*own.counted[1 - _KEPT :], Receipt(own.last_epoch, terms)]
        visit.report.messages_sent += 1
    elif result.code != "epoch_closed":
        raise Setback(f"the snapshot was refused: {result.message[:200]}")


def contribute(visit: Visit) -> None:
    """Whatever the owner's health. To withdraw is to send no more."""
    own, section = visit.state.snapshots, visit.device.held.publication.report.get("private")
    if section is None:
        raise Setback("the app asks for a private pool, and this one is clear, so nothing is sent")
    if (helper_key := visit.terms.helper_key) is None:
        raise Setback("this pool is private, and the app gave no helper_key, so nothing is sent")
    _deliver(visit, own)
    try:
        frame = section["frame"] and Frame.from_json(section["frame"])
        if frame and frame.epoch > own.last_epoch and visit.today >= frame.from_day:
            _allowed(visit, frame, section)
            _make(visit, frame, section, helper_key)
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"the publication's epoch cannot be used: {error}") from None
    _deliver(visit, own)
