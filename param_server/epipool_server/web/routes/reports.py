"""The routes of a private pool: an epoch's token, and reports."""

import base64
from typing import Annotated, Any

from flask import Blueprint, Response
from voprf.ristretto import BlindedInput

from epipool_models.errors import FormatError
from epipool_models.private.projection import Projection
from epipool_models.private.report import HEADER_BYTES, MOST_BYTES, Report
from epipool_models.protocol.tokens import CREDENTIAL_BYTES
from epipool_server.enrolment import token_evaluator
from epipool_server.errors import Refused
from epipool_server.private.aggregator import REPORTS_AT_ONCE
from epipool_server.private.leader import outcome_of
from epipool_server.web.context import Context, current
from epipool_server.web.openapi import BINARY, TEXT, described, list_of, record
from epipool_server.web.replies import json_reply, read_body, read_json
from epipool_server.web.routes.tokens import take_payment
from epipool_server.web.schemas import Versioned, exactly

_REASONS = {
    "malformed": "the leader's share is damaged, or was made for another key or epoch",
    "invalid": "it is out of range, or the helper's share is missing, damaged or for another key",
    "repeated": "another report has had this id",
    "epoch_closed": "its epoch is not open; fetch the posterior again",
}

routes = Blueprint("reports", __name__, url_prefix="/v1")


class EpochOrder(Versioned):
    credential: Annotated[bytes, *exactly(CREDENTIAL_BYTES)]
    blinded: Annotated[bytes, *exactly(32)]


def _open_projection(context: Context) -> Projection | None:
    if not context.store.private:
        raise Refused(409, "clear_pool", "this pool is not private, and takes messages")
    if (latest := context.refresh().latest) is None:
        raise Refused(503, "not_ready", "the worker has not yet published the prior")
    return latest.projection


@routes.post("/epochs/<int:epoch>/token")
@described(record(token=TEXT), 400, 403, 404, 409, 413, 429, 503, body=EpochOrder)
def issue_token(epoch: int) -> Response:
    """Evaluate a device's one blinded token for the open epoch. Only that request can repeat."""
    context = current()
    projection, devices = _open_projection(context), context.store.devices
    if projection is None or projection.epoch != epoch:
        raise Refused(404, "epoch_closed", f"epoch {epoch} is not open")
    order = read_json(EpochOrder, 1024)
    if not devices.is_enrolled(order.credential):
        raise Refused(403, "not_enrolled", "this device is not enrolled")
    try:
        blinded = BlindedInput.deserialize(order.blinded)
    except ValueError as error:
        raise Refused(400, "malformed", f"blinded: {error}") from None
    if not devices.issue(order.credential, epoch, order.blinded, of_epoch=True):
        raise Refused(409, "already_issued", f"this device has had its token for epoch {epoch}")
    token = token_evaluator(context.store.token_seed, "reports", epoch).evaluate(blinded)
    return json_reply({"token": base64.b64encode(token.serialize()).decode()})


def _split(data: bytes) -> list[Report]:
    reports, start = list[Report](), 0
    while start < len(data) or not reports:
        if len(reports) == REPORTS_AT_ONCE:
            raise Refused(413, "too_large", f"too large: over {REPORTS_AT_ONCE} reports")
        try:
            reports.append(Report.first_of(memoryview(data)[start:]))
        except FormatError as error:
            raise Refused(400, "malformed", f"report {len(reports) + 1}: {error}") from None
        start += HEADER_BYTES + len(reports[-1].for_leader)
    return reports


def _result(code: str) -> dict[str, Any]:
    if code == "accepted":
        return {"status": code}
    return {"status": "refused", "code": code, "message": _REASONS[code]}


@routes.post("/reports")
@described(
    record(results=list_of(record(status={"enum": ["accepted", "refused"]}))),
    *(400, 401, 403, 409, 413, 429, 503),
    body=BINARY,
    security="token",
)
def post_reports() -> Response:
    """Add one report to the open epoch, or up to 32 joined end to end.

    One is accepted once both aggregators have checked and stored it, and a retry gets the same
    result. A bad one never fails the others.
    """
    context = current()
    projection, reports = _open_projection(context), _split(read_body(REPORTS_AT_ONCE * MOST_BYTES))
    timely = [
        report for report in reports if projection and report.projection_name == projection.name
    ]
    codes = iter(list[str]())
    if projection and timely:
        take_payment(context, "reports", [report.encode() for report in reports], projection.epoch)
        codes = iter(context.leader.take(projection, timely))
    results = (
        next(codes)
        if projection and report.projection_name == projection.name
        else outcome_of(context.store.reports.record(report.projection_name, report.id), report)
        for report in reports
    )
    return json_reply({"results": list(map(_result, results))})
