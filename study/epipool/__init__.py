"""Contact-tracing phones learn a disease together, without anyone collecting their contacts."""

from epipool.authoring.fetch import load_posterior

__all__ = ["load_posterior"]
