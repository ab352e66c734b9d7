"""The errors that an app can meet."""


class PhoneError(Exception):
    """The phone cannot do what was asked. The message says why, and nothing has changed."""


class NotReady(PhoneError):
    """The phone has not yet fetched a publication, so it knows nothing of the disease."""


class WrongClock(PhoneError):
    """The clock's date is too far from the log's to be true."""
