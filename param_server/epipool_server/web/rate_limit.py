"""The limit on how fast one address may write."""

import secrets
import time
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

from flask import Response, request

from epipool_server.settings import Settings
from epipool_server.web.replies import error_reply

# Addresses share counters, so that memory is bounded and no counter stands for one address.
_COUNTERS = 2**18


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
        forwarded = environ.get("HTTP_X_FORWARDED_FOR")
        caller = caller_of(environ.get("REMOTE_ADDR", ""), forwarded, self._proxies)
        if caller is None:
            return None
        minute, second = divmod(int(time.monotonic()), 60)
        if minute != self._minute:
            self._minute, self._salt, self._counts = minute, secrets.token_bytes(16), {}
        counter = hash((self._salt, caller)) % _COUNTERS
        count = self._counts[counter] = self._counts.get(counter, 0) + 1
        if count <= self._most:
            return None
        message = f"one address may write {self._most} times a minute"
        return error_reply(429, "too_many_requests", message, retry_after=60 - second)


def caller_of(peer: str, forwarded: str | None, proxies: int) -> bytes | None:
    """Whose counter a write goes to, or None for this machine's own.

    Werkzeug's ProxyFix keeps a port as part of the address, and lets a quote sent by the caller
    hide what the proxies added after it. Either would turn the limit off.
    """
    if proxies and forwarded is not None:
        hops = forwarded.split(",")
        address = _address_in(hops[-proxies].strip()) if len(hops) >= proxies else None
    elif peer == "127.0.0.1":
        return None
    else:
        address = _address_in(peer)
    if address is None:
        return f"unknown, through {peer}".encode()
    # One subscriber has a whole /64 of IPv6.
    return None if address.is_loopback else address.packed[:8]


def _address_in(hop: str) -> IPv4Address | IPv6Address | None:
    for text in (hop, hop.rpartition(":")[0]):
        with suppress(ValueError):
            address = ip_address(text.removeprefix("[").removesuffix("]"))
            return getattr(address, "ipv4_mapped", None) or address
    return None
