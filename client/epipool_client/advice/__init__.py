"""When to isolate, test and be released: least expected cost, inside rules (docs/advice.md)."""

from epipool_client.advice.decide import Advice, advise
from epipool_client.advice.words import Sentence

__all__ = ["Advice", "Sentence", "advise"]
