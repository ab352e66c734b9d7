"""The operator's secret, and the limit on how fast one address may write."""

import hmac
import secrets
import time

from flask import Response, request

from epipool_server.errors import Refused
from epipool_server.settings import Settings, is_loopback
from epipool_server.web.context import current
from epipool_server.web.replies import error_reply

# Addresses share counters, so that memory is bounded and no counter stands for one address.
_COUNTERS = 2**18


def require_operator() -> None:
    secret = current().settings.operator_secret
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    if not (
        secret
        and scheme.lower() == "bearer"
        and hmac.compare_digest(offered.strip().encode(), secret.encode())
    ):
        raise Refused(
            401, "unauthorized", "this route needs the header Authorization: Bearer SECRET"
        )


class RateLimit:
    """Counts writes in this process's memory, and forgets them each minute."""

    def __init__(self, settings: Settings) -> None:
        self._most = settings.writes_per_minute
        self._proxies = settings.trusted_proxies
        self._minute = -1
        self._salt = b""
        self._counts: dict[int, int] = {}

    def __call__(self) -> Response | None:
        environ = request.environ
        if environ["REQUEST_METHOD"] in ("GET", "HEAD") or not self._most:
            return None
        address = environ.get("REMOTE_ADDR", "")
        if self._proxies:
            hops = environ.get("HTTP_X_FORWARDED_FOR", "").split(",")
            address = hops[-self._proxies].strip() if len(hops) >= self._proxies else address
        if address == "127.0.0.1" or is_loopback(address):
            return None
        minute, second = divmod(int(time.monotonic()), 60)
        if minute != self._minute:
            self._minute, self._salt, self._counts = minute, secrets.token_bytes(16), {}
        counter = hash((self._salt, address)) % _COUNTERS
        count = self._counts[counter] = self._counts.get(counter, 0) + 1
        if count <= self._most:
            return None
        message = f"one address may write {self._most} times a minute"
        return error_reply(429, "too_many_requests", message, retry_after=60 - second)
