"""The ways in which the service says no."""


class Refused(Exception):
    """A request that is wrong. `code` is for programs and `message` for people."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.message = message


class Unavailable(Exception):
    """Redis is down, full or short of replicas. Trying the same thing again later is safe."""


class SetupError(ValueError):
    """A setting, folder or store that cannot be used. The message says how to mend it."""
