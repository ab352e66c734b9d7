"""Widening the posterior for errors that more evidence does not shrink.

Among three or more housemates, belief propagation lets a case's own evidence come back round the
loop as its source; and keys that go unpublished hide a little silent transmission. So what the pool
measures is taken to differ from the truth by an unknown amount, whose size was set from simulated
towns (docs/method.md).
"""

from typing import NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.posterior import Draws, mean_shedding_step

# SDs of the error, on the log or logit scale of each prior. For loops, if everyone lived in one.
_FROM_LOOPS = {
    "asymptomatic_share": 0.2,
    "background_rate": 1.6,
    "shedding.amount": 0.2,
    "shedding.asymptomatic_ratio": 1.2,
    "shedding.top_fifth_share": 0.4,
}
_LOG_INCUBATION_FROM_LOOPS = 0.05
_SHEDDING_DAYS_FROM_LOOPS = 0.6
_FROM_THRESHOLD = {
    "asymptomatic_share": 0.2,
    "background_rate": 0.2,
    "shedding.amount": 0.1,
    "shedding.asymptomatic_ratio": 0.2,
}


class Widening(NamedTuple):
    """`looped_share` is of the infections: those of people with two known partners or more."""

    looped_share: float
    has_quiet_keys: bool

    @classmethod
    def of(cls, pooled: Likelihood) -> "Widening":
        share = pooled.tally("looped_infections") / max(pooled.tally("infections"), 1)
        return cls(min(max(share, 0.0), 1.0), pooled.tally("quiet_assumed") > 0)

    @property
    def reasons(self) -> list[str]:
        sources = ("loops among known pairs", "keys that go unpublished")
        return [source for source, present in zip(sources, self, strict=True) if present]

    def _errors(self, model: Model, prior: Draws) -> Floats:
        """For each parameter, in SDs of its prior. A family's are equal, as any family must do."""
        shedding_day = mean_shedding_step(model.layout, prior.values) * model.layout.step
        log_incubation = np.log(prior.quantities["incubation.mean"])
        of_families = {
            "incubation": (_LOG_INCUBATION_FROM_LOOPS, log_incubation.std()),
            "shedding": (_SHEDDING_DAYS_FROM_LOOPS, shedding_day.std()),
        }
        errors = []
        for name, parameter in model.parameters.items():
            from_loops, spread = of_families.get(name.partition(".")[0], (0.0, 1.0))
            if name in _FROM_LOOPS:
                from_loops, spread = _FROM_LOOPS[name], parameter.location_and_scale[1]
            from_threshold = _FROM_THRESHOLD.get(name, 0.0) * self.has_quiet_keys
            errors.append(
                np.hypot(from_loops * self.looped_share, from_threshold) / (spread + 1e-9)
            )
        return np.array(errors)

    def blur(
        self, standard: Floats, model: Model, prior: Draws, rng: np.random.Generator
    ) -> Floats:
        """Draws of the standard normal parameters, widened so that a prior would stay as it is."""
        errors = self._errors(model, prior)
        noise = errors * rng.standard_normal(standard.shape)
        return np.asarray((standard + noise) / np.hypot(1, errors))
