"""The error that every decoder raises."""


class FormatError(ValueError):
    """Bytes that are not what they claim to be. The message names the cause."""
