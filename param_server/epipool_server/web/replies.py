"""Reading a request's body within a limit, and the kinds of reply that routes give."""

import json
from typing import Any, TypeVar

from flask import Flask, Response, request
from pydantic import BaseModel, ValidationError
from werkzeug.exceptions import HTTPException

from epipool_models.protocol.tokens import TOKEN_HEADER
from epipool_server.errors import Refused, Unavailable

RETRY_SECONDS = 5

_Schema = TypeVar("_Schema", bound=BaseModel)


def json_reply(document: Any, status: int = 200, cache_control: str = "no-store") -> Response:
    headers = [("Content-Type", "application/json"), ("Cache-Control", cache_control)]
    return Response(json.dumps(document).encode(), status, headers)


def error_reply(status: int, code: str, message: str, retry_after: int = RETRY_SECONDS) -> Response:
    reply = json_reply({"error": {"code": code, "message": message}}, status)
    if status in (429, 503):
        reply.headers["Retry-After"] = str(retry_after)
    if status == 401:
        reply.headers["WWW-Authenticate"] = "Bearer" if code == "unauthorized" else TOKEN_HEADER
    return reply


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


def answer_failures(app: Flask) -> None:
    app.register_error_handler(Refused, _refused)
    app.register_error_handler(Unavailable, _unavailable)
    app.register_error_handler(HTTPException, _http_error)


def read_body(limit: int) -> bytes:
    """A declared length over `limit` is refused unread, and an undeclared one as it passes it."""
    environ = request.environ
    declared = environ.get("CONTENT_LENGTH", "")
    if not (declared.isdecimal() and int(declared) > limit):
        body: bytes = environ["wsgi.input"].read(limit + 1)
        if len(body) <= limit:
            return body
    raise Refused(413, "too_large", f"too large: this route takes at most {limit} bytes")


def read_json(schema: type[_Schema], limit: int) -> _Schema:
    return parse_json(schema, read_body(limit))


def parse_json(schema: type[_Schema], body: bytes) -> _Schema:
    try:
        return schema.model_validate_json(body)
    except ValidationError as error:
        wrong_version = any(
            problem["loc"] == ("version",) and problem["type"] != "missing"
            for problem in error.errors()
        )
        raise Refused(
            400, "wrong_version" if wrong_version else "malformed", cause(error)
        ) from None


def cause(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"{'.'.join(map(str, problem['loc'])) or 'the body'}: {problem['msg']}"
