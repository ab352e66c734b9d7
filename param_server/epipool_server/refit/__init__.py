"""The refit. Importing this is quick: PyMC loads with the first call to `Refitter.refit`."""

from epipool_server.refit.posterior import Posterior
from epipool_server.refit.refitter import Refit, RefitFailed, Refitter
from epipool_server.refit.state import RefitState

__all__ = ["Posterior", "Refit", "RefitFailed", "RefitState", "Refitter"]
