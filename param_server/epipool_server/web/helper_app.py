"""The helper's Flask application. Only its key and its health are open to all."""

import base64
import json
from functools import cache, lru_cache
from typing import Annotated

from flask import Flask, Response
from pydantic import Field

from epipool_models.errors import FormatError
from epipool_models.private.fields import FIELD64
from epipool_models.private.projection import Projection
from epipool_server.errors import Refused
from epipool_server.private.aggregator import REPORTS_AT_ONCE, bearer_of
from epipool_server.private.helper import Helper
from epipool_server.settings import Settings
from epipool_server.store import connect
from epipool_server.web.guards import require_bearer
from epipool_server.web.replies import answer_failures, json_reply, read_json
from epipool_server.web.schemas import VERSION, Versioned

_BODY_BYTES = 2**20


class _Job(Versioned):
    frame: str
    reports: Annotated[list[str], Field(max_length=REPORTS_AT_ONCE)]


class _Release(Versioned):
    frame: str
    reports: int
    checksum: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


@lru_cache(maxsize=4)
def _projection(text: str) -> Projection:
    try:
        return Projection.from_json(json.loads(text))
    except (FormatError, ValueError, RecursionError) as error:
        raise Refused(400, "malformed", str(error)) from None


def create_helper_app(settings: Settings) -> Flask:
    app, redis = Flask(__name__, static_folder=None), connect(settings)
    answer_failures(app)
    helper, bearer = cache(lambda: Helper(redis, settings)), bearer_of(settings.aggregator_secret)

    @app.get("/healthz")
    def health() -> Response:
        return json_reply({"status": "ok"})

    @app.get("/v1/helper/key")
    def key() -> Response:
        """For building into an app. A phone never fetches it."""
        text = base64.b64encode(helper().public_key).decode()
        return json_reply({"version": VERSION, "key": text})

    @app.post("/v1/helper/minimum")
    def minimum() -> Response:
        require_bearer(bearer)
        return json_reply({"min_batch": settings.min_batch})

    @app.post("/v1/helper/reports")
    def take() -> Response:
        require_bearer(bearer)
        job = read_json(_Job, _BODY_BYTES)
        try:
            accepted = helper().take(
                _projection(job.frame), list(map(base64.b64decode, job.reports))
            )
        except (FormatError, ValueError) as error:
            raise Refused(400, "malformed", str(error)) from None
        return json_reply({"accepted": accepted})

    @app.post("/v1/helper/release")
    def release() -> Response:
        require_bearer(bearer)
        asked = read_json(_Release, _BODY_BYTES)
        share = helper().release(_projection(asked.frame), asked.reports, int(asked.checksum, 16))
        return json_reply({"share": base64.b64encode(FIELD64.encode(share.total)).decode()})

    return app
