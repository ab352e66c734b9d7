"""Contact-tracing phones learn a disease together, without anyone collecting their contacts."""

from epipool.authoring.fetch import load_posterior
from epipool.notebook.call import fit

__all__ = ["fit", "load_posterior"]
