"""Signals that end a command unwind it first, so that it leaves no process or temporary folder."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Stopped(BaseException):
    """Not a KeyboardInterrupt, which nutpie would swallow, and go on with half a sample."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.exit_status = 128 + number


def _stop(number: int, _: object) -> None:
    # A second signal must not cut the cleaning up short. `timeout` sends two.
    if not isinstance(sys.exception(), Stopped):
        raise Stopped(number)


@contextmanager
def signals_raise_stopped() -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) is not signal.SIG_IGN:  # as nohup leaves SIGHUP
                    stack.callback(signal.signal, number, signal.signal(number, _stop))
        yield
