"""How bytes reach the server. An app can bring its own way, such as through a relay."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import urllib3

from epipool_models.proxies import connection_pool

# The largest batch of keys that a server can be set to seal.
_MOST_BYTES = 140_000_000


class Reply(NamedTuple):
    """An HTTP response, as a `Transport` returns it."""

    status: int
    headers: Mapping[str, str]
    body: bytes


class Transport(Protocol):
    """What sends one request to the server and returns its `Reply`."""

    def __call__(self, method: str, path: str, body: bytes, headers: Mapping[str, str]) -> Reply:
        """`path` begins with /v1/. Raise OSError if no reply comes. Repeating a request is safe."""


class HttpTransport:
    """Plain HTTP or HTTPS to `url`. It keeps no cookies, and follows no redirects.

    It goes through the system's proxy, such as `HTTPS_PROXY`, if that applies to the address.
    """

    def __init__(self, url: str, timeout_seconds: float = 30.0) -> None:
        if not url.lower().startswith(("http://", "https://")):
            raise ValueError(f"the server's address must begin with https:// or http://: {url!r}")
        self._url = url.rstrip("/")
        self._timeout = timeout_seconds

    def __call__(self, method: str, path: str, body: bytes, headers: Mapping[str, str]) -> Reply:
        # A connection each, so that the server cannot tie a message to keys by their connection.
        try:
            with connection_pool(self._url, retries=False, timeout=self._timeout) as http:
                reply = http.request(
                    method,
                    self._url + path,
                    body=body or None,
                    headers=headers,
                    preload_content=False,
                )
                with reply:
                    data = b""
                    for piece in reply.stream(2**22):
                        if len(data := data + piece) > _MOST_BYTES:
                            raise OSError(f"the reply is over {_MOST_BYTES:,} bytes")
        except urllib3.exceptions.HTTPError as error:
            raise OSError(str(error)) from error
        return Reply(reply.status, dict(reply.headers), data)
