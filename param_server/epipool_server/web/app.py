"""The Flask application."""

from flask import Flask

from epipool_server.web import openapi
from epipool_server.web.context import EXTENSION, Context
from epipool_server.web.rate_limit import RateLimit
from epipool_server.web.replies import answer_failures
from epipool_server.web.routes import (
    admin,
    dashboard,
    exports,
    health,
    keys,
    messages,
    metrics,
    publications,
    reports,
    slices,
    tokens,
)

# A new group of routes is a blueprint in this list. Its views reach the store through
# `context.current()`, and join the OpenAPI document with `openapi.described`.
BLUEPRINTS = (
    publications.routes,
    messages.routes,
    reports.routes,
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
    answer_failures(app)
    return app
