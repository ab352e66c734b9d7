"""A light HTTP load generator for loopback. When run, it serves an empty Flask route."""

import re
import selectors
import socket
import time
from collections.abc import Sequence

from flask import Flask

_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


def request(path: str, body: bytes | None = None, **headers: str) -> bytes:
    lines = [f"{'GET' if body is None else 'POST'} {path} HTTP/1.1", "Host: localhost"]
    lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    if body is not None:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode() + (body or b"")


def rate(port: int, requests: Sequence[bytes], connections: int = 32) -> float:
    """Requests a second, with one in flight on each connection. Every reply must be 200."""
    pending = iter(requests)
    with selectors.DefaultSelector() as selector:
        links = [socket.create_connection(("127.0.0.1", port)) for _ in range(connections)]
        started = time.perf_counter()
        for link, first in zip(links, pending, strict=False):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.sendall(first)
            selector.register(link, selectors.EVENT_READ, (link, bytearray()))
        while selector.get_map():
            if not (ready := selector.select(60)):
                raise TimeoutError("the server stopped answering")
            for key, _ in ready:
                link, reply = key.data
                if not (more := link.recv(262_144)):
                    raise ConnectionError("the server closed a connection")
                reply += more
                head = reply.find(b"\r\n\r\n")
                length = _LENGTH.search(reply, 0, max(head, 0))
                if length is None or len(reply) < head + 4 + int(length[1]):
                    continue
                if not reply.startswith(b"HTTP/1.1 200"):
                    raise RuntimeError(reply[:500].decode(errors="replace"))
                reply.clear()
                if following := next(pending, None):
                    link.sendall(following)
                else:
                    selector.unregister(link)
        seconds = time.perf_counter() - started
    for link in links:
        link.close()
    return len(requests) / seconds


def _empty_app() -> Flask:
    app = Flask("empty")
    app.add_url_rule("/healthz", "empty", lambda: "")
    return app


if __name__ == "__main__":
    from epipool_server.runtime.web_process import serve

    serve(_empty_app)
