"""The Flask application: its routes, and how each kind of failure is answered."""

from flask import Flask, Response
from werkzeug.exceptions import HTTPException

from epipool_server.errors import Refused, Unavailable
from epipool_server.web import openapi
from epipool_server.web.context import EXTENSION, Context
from epipool_server.web.rate_limit import RateLimit
from epipool_server.web.replies import error_reply
from epipool_server.web.routes import (
    admin,
    dashboard,
    exports,
    health,
    keys,
    messages,
    metrics,
    publications,
    slices,
    tokens,
)

# A new group of routes is a blueprint in this list. Its views reach the store through
# `context.current()`, and join the OpenAPI document with `openapi.described`.
BLUEPRINTS = (
    publications.routes,
    messages.routes,
    keys.routes,
    slices.routes,
    tokens.routes,
    admin.routes,
    health.routes,
    metrics.routes,
    openapi.routes,
    dashboard.routes,
    exports.routes,
)


def create_app(context: Context) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.extensions[EXTENSION] = context
    for blueprint in BLUEPRINTS:
        app.register_blueprint(blueprint)
    app.before_request(RateLimit(context.settings))
    app.after_request(metrics.count_request)
    app.register_error_handler(Refused, _refused)
    app.register_error_handler(Unavailable, _unavailable)
    app.register_error_handler(HTTPException, _http_error)
    return app


def _refused(error: Refused) -> Response:
    return error_reply(error.status, error.code, error.message)


def _unavailable(_: Unavailable) -> Response:
    # Redis's own words name its address, which is not the public's business.
    return error_reply(503, "unavailable", "the store is down or full; repeat the request later")


def _http_error(error: HTTPException) -> Response:
    code = error.name.lower().replace(" ", "_")
    reply = error_reply(error.code or 500, code, error.description or error.name)
    reply.headers.extend((name, value) for name, value in error.get_headers() if name == "Allow")
    return reply
