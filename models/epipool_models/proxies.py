"""Reaching a server through the system's proxy, which urllib3 leaves to its caller."""

import os
import time
from functools import lru_cache
from ipaddress import ip_address
from typing import Any
from urllib.parse import unquote
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.util import parse_url

_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY", "http_proxy", "https_proxy", "no_proxy")
_FRESH_SECONDS = 10  # for systems that keep their settings elsewhere


def _is_loopback(host: str | None) -> bool:
    try:
        return ip_address((host or "").strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


@lru_cache(maxsize=16)
def _proxy_for(scheme: str, netloc: str, settings: tuple[object, ...]) -> str | None:
    """Asking the system is slow, so an answer stands for as long as the `settings` do."""
    address = getproxies().get(scheme)
    return None if not address or proxy_bypass(netloc) else address


def connection_pool(url: str, **options: Any) -> urllib3.PoolManager:
    """For requests to `url`, as `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` direct."""
    target = parse_url(url)
    settings = (*map(os.environ.get, _VARIABLES), time.monotonic() // _FRESH_SECONDS)
    if not (address := _proxy_for(target.scheme or "", target.netloc or "", settings)):
        return urllib3.PoolManager(**options)
    proxy = parse_url(address if "://" in address else f"http://{address}")
    if _is_loopback(target.host) and not _is_loopback(proxy.host):
        return urllib3.PoolManager(**options)  # another machine cannot reach this one's loopback
    login = urllib3.make_headers(proxy_basic_auth=unquote(proxy.auth)) if proxy.auth else {}
    return urllib3.ProxyManager(proxy._replace(auth=None).url, proxy_headers=login, **options)
