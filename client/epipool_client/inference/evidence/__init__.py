"""Each kind of a person's own evidence: the observations ξ of Tang (2020), section 3.1.

A module gives the `chances` of each outcome in each state. The first state is that of someone
in whom the disease does not show. Inference and advice read that table. `derivatives/scores.py`
differentiates it, and needs only the `expected_counts` of its cells.
"""

import numpy as np

from epipool_models.curves import Floats

# No report or result is ever impossible, so no log is.
RAREST = 1e-12


def likelihood_ratio(chances: Floats) -> Floats:
    """`(states, outcomes)`: each later row over row 0."""
    return np.asarray(chances[1:] / np.maximum(chances[0], RAREST))
