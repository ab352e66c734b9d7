"""The OpenAPI document, gathered from a description on each route.

pydantic writes the schemas of bodies. The rest is by hand, because the libraries for Flask want to
parse a body themselves, as JSON or a form, and these routes must first limit it and check a token
against its raw bytes. apispec parses nothing, and would need all that is written here.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any, TypeVar

from flask import Blueprint, Response, current_app
from pydantic import BaseModel

from epipool_server.web.documents import BRIEFLY
from epipool_server.web.replies import json_reply

Schema = Mapping[str, Any]

TEXT: Schema = {"type": "string"}
WHOLE: Schema = {"type": "integer"}
BINARY: Schema = {"type": "string", "format": "binary"}
ANY_OBJECT: Schema = {"type": "object"}

_View = TypeVar("_View", bound=Callable[..., Any])
_PARAMETER = re.compile(r"<(?:(\w+)(?:\(.*?\))?:)?(\w+)>")
_REFUSALS = {
    304: "The copy named in If-None-Match is current.",
    400: "The request is malformed.",
    401: "A token or the operator's secret is missing or wrong.",
    403: "The code, proof, device or token is not, or no longer, good for this.",
    404: "There is no such thing, or not yet.",
    409: "The request does not fit the pool's model or state.",
    410: "It has expired.",
    413: "The body is too large.",
    422: "The message is beyond the bound in the publication's limits.",
    429: "Too many requests; see Retry-After.",
    503: "The store cannot be used now; repeat the same request after Retry-After.",
}
_POOL = {
    "name": "pool",
    "in": "query",
    "description": "The publication's `pool`, so that a cache keeps each pool's replies apart. "
    "Another pool's gets 404, with the code wrong_pool.",
    "schema": TEXT,
}

routes = Blueprint("openapi", __name__)


def record(**properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "required": list(properties)}


def list_of(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def described(
    reply: Schema,
    *refusals: int,
    status: int = 200,
    media_type: str = "",
    body: type[BaseModel] | Schema | None = None,
    security: str = "",
    by_pool: bool = False,
) -> Callable[[_View], _View]:
    """List a route in the document. Its docstring is the text; `security` is token or operator.

    A route that is `by_pool` calls `refuse_other_pools`.
    """

    def describe(schemas: dict[str, Any]) -> dict[str, Any]:
        responses: dict[int, Any] = {
            status: {"description": "Success.", "content": _content(reply, media_type)}
        }
        for refusal in refusals:
            responses[refusal] = {"description": _REFUSALS[refusal]}
            if refusal >= 400:
                responses[refusal]["content"] = _content({"$ref": "#/components/schemas/Error"})
        operation: dict[str, Any] = {"responses": responses, "parameters": [_POOL] * by_pool}
        if body is not None:
            schema = _schema_of(body, schemas) if isinstance(body, type) else body
            operation["requestBody"] = {"required": True, "content": _content(schema)}
        if security:
            operation["security"] = [{security: []}, *([{}] if security == "token" else [])]
        return operation

    def attach(view: _View) -> _View:
        view.__dict__["describe"] = describe
        return view

    return attach


def _content(schema: Schema, media_type: str = "") -> dict[str, Any]:
    usual = "application/octet-stream" if schema is BINARY else "application/json"
    return {media_type or usual: {"schema": schema}}


def _schema_of(body: type[BaseModel], schemas: dict[str, Any]) -> Schema:
    schema = body.model_json_schema(ref_template="#/components/schemas/{model}")
    schemas.update(schema.pop("$defs", {}))
    return schema


@routes.get("/openapi.json")
@described(ANY_OBJECT)
def openapi() -> Response:
    """This document."""
    paths: dict[str, dict[str, Any]] = {}
    schemas = {"Error": record(error=record(code=TEXT, message=TEXT))}
    for rule in current_app.url_map.iter_rules():
        view = current_app.view_functions[rule.endpoint]
        if not hasattr(view, "describe"):
            continue
        summary, _, description = inspect.cleandoc(view.__doc__ or "").partition("\n\n")
        parameters = [
            {
                "name": name,
                "in": "path",
                "required": True,
                "schema": {**WHOLE, "minimum": 0} if kind == "int" else TEXT,
            }
            for kind, name in _PARAMETER.findall(rule.rule)
        ]
        operation = view.describe(schemas)
        for method in sorted((rule.methods or set()) - {"HEAD", "OPTIONS"}):
            paths.setdefault(_PARAMETER.sub(r"{\2}", rule.rule), {})[method.lower()] = {
                "operationId": rule.endpoint,
                "summary": summary,
                "description": description,
                **operation,
                "parameters": parameters + operation["parameters"],
            }
    document = {
        "openapi": "3.1.0",
        "info": {"title": "epipool", "version": version("epipool")},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "operator": {"type": "http", "scheme": "bearer"},
                "token": {"type": "apiKey", "in": "header", "name": "Epipool-Token"},
            },
        },
    }
    return json_reply(document, cache_control=BRIEFLY)
