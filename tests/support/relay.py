"""An address that can be pointed elsewhere, as a DNS name or a load balancer can."""

import select
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

HOST = "127.0.0.1"


class Relay(socketserver.ThreadingTCPServer):
    """New connections go to the loopback port `target`. Open ones stay where they went."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target: int) -> None:
        super().__init__((HOST, 0), socketserver.BaseRequestHandler)
        self.target = target
        self.port = self.server_address[1]

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        with suppress(OSError), socket.create_connection((HOST, self.target)) as onward:
            other_end = {request: onward, onward: request}
            for end in other_end:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                for end in select.select(list(other_end), [], [])[0]:
                    if not (data := end.recv(262_144)):
                        return
                    other_end[end].sendall(data)


@contextmanager
def relay(target: int) -> Iterator[Relay]:
    with Relay(target) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
