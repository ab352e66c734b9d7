"""The server's time, which tests can move."""

import math
import struct
import time
from collections.abc import Callable
from pathlib import Path

DAY_SECONDS = 86_400

Clock = Callable[[], float]

_TIME = struct.Struct("<d")


def today(clock: Clock) -> int:
    """The UTC day, counted from 1970."""
    return int(clock() // DAY_SECONDS)


class SharedClock:
    """A clock in a file, so that several processes agree. It is the real one until it is set."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.exists():
            path.write_bytes(_TIME.pack(math.nan))

    def __call__(self) -> float:
        (seconds,) = _TIME.unpack(self.path.read_bytes())
        return time.time() if math.isnan(seconds) else float(seconds)

    def set(self, seconds: float) -> None:
        """Stop the clock at `seconds` since 1970."""
        with self.path.open("r+b", buffering=0) as file:
            file.write(_TIME.pack(seconds))

    def advance(self, seconds: float = 0.0, days: float = 0.0) -> None:
        self.set(self() + seconds + days * DAY_SECONDS)
