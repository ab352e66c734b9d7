"""The errors that decoders raise."""


class FormatError(ValueError):
    """Bytes that are not what they claim to be. The message names the cause."""


class WrongSize(FormatError):
    """There are too few bytes, or too many."""


class WrongVersion(FormatError):
    """The format's version is not one that this release reads."""


class WrongModel(FormatError):
    """A message was made for a layout that the pool has never had."""
