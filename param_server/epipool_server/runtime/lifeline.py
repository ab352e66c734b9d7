"""How a child follows its parent where there are no process groups, as on Windows.

The parent listens on loopback and never answers. The system breaks the connections when it ends.
"""

import os
import socket
import threading
from contextlib import suppress

_HOST = "127.0.0.1"
_VARIABLE = "EPIPOOL_LIFELINE"


def offer() -> tuple[socket.socket, dict[str, str]]:
    """The parent's end, and what to add to the child's environment."""
    listener = socket.create_server((_HOST, 0))
    return listener, {_VARIABLE: str(listener.getsockname()[1])}


def hold() -> None:
    """End this process when its parent's end closes, if it was offered one."""

    def wait(port: int) -> None:
        with suppress(OSError), socket.create_connection((_HOST, port)) as line:
            line.recv(1)
        os._exit(0)

    if port := os.environ.get(_VARIABLE):
        threading.Thread(target=wait, args=(int(port),), daemon=True).start()
