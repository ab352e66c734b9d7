"""Reaching a server through the system's proxy, which urllib3 leaves to its caller."""

from ipaddress import ip_address
from typing import Any
from urllib.parse import unquote
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.util import parse_url


def _is_loopback(host: str | None) -> bool:
    try:
        return ip_address((host or "").strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def connection_pool(url: str, **options: Any) -> urllib3.PoolManager:
    """For requests to `url`, as `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY` direct."""
    target = parse_url(url)
    address = getproxies().get(target.scheme or "")
    if not address or proxy_bypass(target.netloc or ""):
        return urllib3.PoolManager(**options)
    proxy = parse_url(address if "://" in address else f"http://{address}")
    if _is_loopback(target.host) and not _is_loopback(proxy.host):
        return urllib3.PoolManager(**options)  # another machine cannot reach this one's loopback
    login = urllib3.make_headers(proxy_basic_auth=unquote(proxy.auth)) if proxy.auth else {}
    return urllib3.ProxyManager(proxy._replace(auth=None).url, proxy_headers=login, **options)
