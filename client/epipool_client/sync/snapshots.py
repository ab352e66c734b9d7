"""Sending a private pool one snapshot in each epoch, within the phone's own budget."""

import base64
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from epipool_client.log.state import Receipt, Snapshots
from epipool_client.network.api import JSON, Setback
from epipool_client.pool import ledger
from epipool_client.sync.session import SyncSession
from epipool_models.errors import FormatError
from epipool_models.private.budget import ILL_AGAINST_WELL, affordable
from epipool_models.private.projection import Projection
from epipool_models.private.report import Report, encoded
from epipool_models.protocol.tokens import TOKEN_HEADER

# A void can bring back an earlier epoch's sum.
_KEPT = 4


def _allowed(session: SyncSession, projection: Projection, section: Mapping[str, Any]) -> None:
    """The app's budget holds, or else the first that a pool stated. No server can raise it."""
    own = session.state.snapshots
    if own.budget is None and (stated := section["budget"]):
        own.budget = float(stated["epsilon"]), float(stated["delta"])
    budget = session.terms.privacy or own.budget
    rho = ILL_AGAINST_WELL * (own.spent + projection.cost)
    if budget and not (projection.noise and affordable(rho, *budget)):
        raise Setback(f"this epoch would take the phone over its privacy budget of {budget}")


def _token(session: SyncSession, projection: Projection, key: bytes, body: bytes) -> str:
    from epipool_client.network.tokens import EpochTokenRequest  # loads the VOPRF library

    unanswered, name = session.device.unanswered, (f"epoch of {projection.pool}", projection.epoch)
    fresh = EpochTokenRequest(session.state.wallet.credential, projection.epoch, key)
    request: EpochTokenRequest = unanswered.setdefault(name, fresh)
    reply = session.api.call_twice(f"/v1/epochs/{projection.epoch}/token", request.body, JSON)
    del unanswered[name]
    return request.header(reply.body, body)


def _make(
    session: SyncSession, projection: Projection, section: Mapping[str, Any], helper_key: bytes
) -> None:
    own, random, publication = (
        session.state.snapshots,
        session.device.random,
        session.device.held.publication,
    )
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(random(32)).digest()))
    measured = projection.measured(
        session.whole_likelihood(), publication.layout, publication.expansion
    )
    snapshot, vdaf = projection.snapshot(measured, rng), projection.vdaf()
    keys = base64.b64decode(section["leader_key"]), helper_key
    body = Report.of(projection, vdaf, encoded(projection, vdaf, snapshot), keys, random).encode()
    own.token = ""
    if session.needs_tokens:
        own.token = _token(session, projection, base64.b64decode(section["token_key"]), body)
    own.pending, own.last_epoch = body, projection.epoch
    own.pending_terms = ledger.pack(projection.likelihood(*projection.parts(snapshot), 1))
    own.spent += projection.cost if projection.noise else 0.0


def _deliver(session: SyncSession, own: Snapshots) -> None:
    if not own.pending:
        return
    session.device.save()  # so that no crash can lead to a second snapshot in this epoch
    try:
        result = session.api.post_report(
            own.pending, {TOKEN_HEADER: own.token} if own.token else {}
        )
    except Setback as setback:
        if setback.changed_nothing and setback.status != 429:
            own.pending = own.pending_terms = b""
        raise
    terms, own.pending, own.pending_terms = own.pending_terms, b"", b""
    if result.status == "accepted":
        own.counted = [*own.counted[1 - _KEPT :], Receipt(own.last_epoch, terms)]
        session.report.messages_sent += 1
    elif result.code != "epoch_closed":
        raise Setback(f"the snapshot was refused: {result.message[:200]}")


def contribute(session: SyncSession) -> None:
    """Whatever the owner's health. To withdraw is to send no more."""
    own, section = session.state.snapshots, session.device.held.publication.report.get("private")
    if section is None:
        raise Setback("the app asks for a private pool, and this one is clear, so nothing is sent")
    if (helper_key := session.terms.helper_key) is None:
        raise Setback("this pool is private, and the app gave no helper_key, so nothing is sent")
    _deliver(session, own)
    try:
        projection = section["frame"] and Projection.from_json(
            section["frame"], session.device.held.publication.layout
        )
        if (
            projection
            and projection.epoch > own.last_epoch
            and session.today >= projection.from_day
        ):
            _allowed(session, projection, section)
            _make(session, projection, section, helper_key)
    except (KeyError, TypeError, ValueError) as error:
        raise FormatError(f"the publication's epoch cannot be used: {error}") from None
    _deliver(session, own)
