"""Curves, the message algebra and the wire formats that phones and the server share."""

from epipool_models.curves import Curves, TestCurve
from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication

__all__ = ["Curves", "FormatError", "Publication", "TestCurve"]
