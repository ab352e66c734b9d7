"""Routes for whatever watches the service."""

from flask import Blueprint, Response

from epipool_server.errors import Refused
from epipool_server.private.aggregator import vdaf_of
from epipool_server.web.context import current
from epipool_server.web.openapi import TEXT, WHOLE, described, record
from epipool_server.web.replies import json_reply

routes = Blueprint("health", __name__)


@routes.get("/healthz")
@described(record(status=TEXT))
def health() -> Response:
    """Whether this process is alive. It stays so while Redis is down, to serve the posterior."""
    return json_reply({"status": "ok"})


@routes.get("/readyz")
@described(record(status=TEXT, round=WHOLE), 503)
def readiness() -> Response:
    """Whether Redis takes writes, a posterior is published, and reports can be checked."""
    context = current()
    latest = context.refresh().latest
    context.store.check_writes()
    if latest and latest.projection:
        vdaf_of(latest.projection)  # compiles the arithmetic that every report needs
    if latest is None:
        raise Refused(503, "not_ready", "the worker has not yet published the prior")
    return json_reply({"status": "ready", "round": latest.round})
