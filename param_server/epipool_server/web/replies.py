"""Reading a request's body within a limit, and the kinds of reply that routes give."""

import json
from typing import Any, TypeVar

from flask import Response, request
from pydantic import BaseModel, ValidationError

from epipool_models.protocol.tokens import TOKEN_HEADER
from epipool_server.errors import Refused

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
