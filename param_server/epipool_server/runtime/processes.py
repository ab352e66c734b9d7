"""Child processes that never outlive their parent, however it ends."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any

from epipool_server.errors import SetupError
from epipool_server.runtime import lifeline

_GRACE_SECONDS = 10
_HAS_GROUPS = hasattr(os, "killpg")
_DEAF_TO_CTRL_C = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)

# The shell leaves a watcher on a pipe from the parent, then becomes the command. The pipe closes
# even if the parent is killed, and the watcher then ends the command's own process group.
_WATCHED = f"""
exec 3<&0 </dev/null
(
    trap '' TERM
    read -r _ <&3
    kill -TERM 0
    tenths={_GRACE_SECONDS * 10}
    while [ $tenths -gt 0 ] && kill -0 $$; do sleep 0.1; tenths=$((tenths - 1)); done
    kill -KILL 0
) >/dev/null 2>&1 &
exec "$@" 3<&-
"""


class Child:
    """A command that can be started again after it ends.

    It has a process group of its own. Where there are none, it must call `lifeline.hold`.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        environment: Mapping[str, str] | None = None,
        output: IO[bytes] | int = 2,
        inherits: Sequence[int] = (),
    ) -> None:
        self.name = name
        self._command = command
        self._environment = {**os.environ, **(environment or {})}
        self._popen = partial(subprocess.Popen, stdout=output, stderr=output, pass_fds=inherits)
        self._start()

    def _start(self) -> None:
        self._process: subprocess.Popen[Any]
        self._tie: IO[Any] | socket.socket | None
        if _HAS_GROUPS:
            self._process = self._popen(
                ["/bin/sh", "-c", _WATCHED, f"epipool-{self.name}", *self._command],
                stdin=subprocess.PIPE,
                env=self._environment,
                start_new_session=True,
            )
            self._tie = self._process.stdin
        else:
            self._tie, offered = lifeline.offer()
            self._process = self._popen(
                self._command,
                stdin=subprocess.DEVNULL,
                env=self._environment | offered,
                creationflags=_DEAF_TO_CTRL_C,
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def wait_until(self, ready: Callable[[], bool], seconds: float = 120) -> None:
        deadline = time.monotonic() + seconds
        while not ready():
            if not self.running:
                raise SetupError(f"{self.name} ended with status {self._process.returncode}")
            if time.monotonic() > deadline:
                raise SetupError(f"{self.name} was not ready after {seconds:.0f} s")
            time.sleep(0.02)

    def restart(self) -> None:
        self.kill()
        self._start()

    def stop(self) -> None:
        """Let it finish what it is doing, for a while."""
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_SECONDS)
        self.kill()

    def kill(self) -> None:
        if self._tie is None:
            return
        if _HAS_GROUPS:
            # While the pipe is open the watcher lives, so the group's id cannot be another's.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
        else:
            self._process.kill()
        self._process.wait()
        self._tie.close()
        self._tie = None


_MOST_HELD_PORTS = 8
_held_ports: list[int] = []  # the latest claims' sockets, as their servers may not yet listen


def claim_port(host: str, port: int = 0) -> int:
    """`port`, or a free one if it is 0. granian would silently share a port that is in use."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            if os.name == "posix":  # on Windows this option would take a port that is in use
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
            claimed = int(probe.getsockname()[1])
            if not port and sys.platform == "linux":
                # Bound but not listening, it lets the server in and keeps other claims out.
                _held_ports.append(probe.detach())
                if len(_held_ports) > _MOST_HELD_PORTS:
                    os.close(_held_ports.pop(0))
            return claimed
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host}, port {port}: {error.strerror}; try another --host or --port"
        ) from None
