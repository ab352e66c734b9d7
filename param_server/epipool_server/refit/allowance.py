"""Widening the posterior for an error that more evidence does not shrink.

Among three or more housemates, belief propagation lets a case's own evidence come back round the
loop as its source. It then finds too much early, silent transmission and too little exposure from
outside. So what the pool measures is taken to differ from the truth by an unknown amount, whose
size was set from simulated towns (docs/validation.md).
"""

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.likelihood import Likelihood
from epipool_server.refit.posterior import Draws, mean_shedding_step

# SDs of that error if everyone lived in a loop, on the log or logit scale of each prior.
_OF_PARAMETERS = {
    "asymptomatic_share": 0.2,
    "background_rate": 1.6,
    "shedding.amount": 0.2,
    "shedding.asymptomatic_ratio": 1.2,
    "shedding.top_fifth_share": 0.4,
}
_OF_LOG_INCUBATION = 0.05
_OF_SHEDDING_DAYS = 0.6


def looped_share(pooled: Likelihood) -> float:
    """Of the infections, those of people with two known partners or more."""
    share = pooled.tally("looped_infections") / max(pooled.tally("infections"), 1)
    return min(max(share, 0.0), 1.0)


def _errors(model: Model, prior: Draws) -> Floats:
    """For each parameter, in SDs of its prior. A family's are equal, since any family must do."""
    log_incubation = np.log(prior.quantities["incubation.mean"])
    shedding_day = mean_shedding_step(model.layout, prior.values) * model.layout.step
    of_families = {
        "incubation": (_OF_LOG_INCUBATION, log_incubation.std()),
        "shedding": (_OF_SHEDDING_DAYS, shedding_day.std()),
    }
    errors = []
    for name, parameter in model.parameters.items():
        error, spread = of_families.get(name.partition(".")[0], (0.0, 1.0))
        if name in _OF_PARAMETERS:
            error, spread = _OF_PARAMETERS[name], parameter.location_and_scale[1]
        errors.append(error / max(spread, 1e-9))
    return np.array(errors)


def allow_for_loops(
    standard: Floats, model: Model, prior: Draws, share: float, rng: np.random.Generator
) -> Floats:
    """Draws of the standard normal parameters, blurred so that a prior would stay as it is."""
    errors = share * _errors(model, prior)
    return np.asarray(
        (standard + errors * rng.standard_normal(standard.shape)) / np.hypot(1, errors)
    )
