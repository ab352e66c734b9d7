"""When to isolate, test and be released: the choices of least expected cost (docs/advice.md)."""

from epipool_client.advice.decide import Advice, advise

__all__ = ["Advice", "advise"]
