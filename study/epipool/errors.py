"""The error that the command line reports without a traceback."""


class InputError(ValueError):
    """A mistake in what the user gave. The message names the file, the row and the cause."""
