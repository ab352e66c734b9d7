"""The families that come with epipool. docs/model.md gives the reasons for their priors.

PyMC is imported inside each, so that a model can be read and checked without the wait.
"""

from typing import Any

from epipool_models.families.family import (
    Family,
    incubation_family,
    sensitivity_family,
    shedding_family,
)
from epipool_models.prior import positive, probability, real
from epipool_models.quantities import Role

# Shared, so that comparing the three families compares shapes and not priors.
_DELAY = {"mean": positive(1.2, 20), "cv": positive(0.2, 1.0)}

# A Weibull's shape has no closed form in its CV; this power is within 3% for CVs of 0.15 to 1.
WEIBULL_POWER = -1.086


@incubation_family(**_DELAY)
def lognormal(mean: Any, cv: Any) -> Any:
    import pymc as pm

    variance = pm.math.log(1 + cv**2)
    return pm.LogNormal.dist(pm.math.log(mean) - variance / 2, pm.math.sqrt(variance))


@incubation_family(**_DELAY)
def gamma(mean: Any, cv: Any) -> Any:
    import pymc as pm

    return pm.Gamma.dist(alpha=cv**-2, beta=cv**-2 / mean)


@incubation_family(**_DELAY)
def weibull(mean: Any, cv: Any) -> Any:
    import pymc as pm
    import pytensor.tensor as pt

    shape = cv**WEIBULL_POWER
    return pm.Weibull.dist(alpha=shape, beta=mean / pt.exp(pt.gammaln(1 + 1 / shape)))


def _plateau(days: Any, start: Any, duration: Any, rise: Any, fall: Any) -> Any:
    import pymc as pm

    return pm.math.sigmoid((days - start) / rise) * pm.math.sigmoid(
        (start + duration - days) / fall
    )


@shedding_family(
    start=real(-4.5, 1.5), duration=positive(2, 12), rise=positive(0.3, 1.5), fall=positive(0.5, 3)
)
def shedding_plateau(days: Any, start: Any, duration: Any, rise: Any, fall: Any) -> Any:
    return _plateau(days, start, duration, rise, fall)


_POSITIVE = {
    "start": real(-9, 4),
    "duration": positive(4, 30),
    "rise": positive(0.25, 2),
    "fall": positive(0.4, 8),
}


@sensitivity_family(level=probability(0.4, 0.99), **_POSITIVE)
def sensitivity_plateau(
    days: Any, level: Any, start: Any, duration: Any, rise: Any, fall: Any
) -> Any:
    return level * _plateau(days, start, duration, rise, fall)


@sensitivity_family(level=probability(0.4, 0.998), **_POSITIVE)
def sensitivity_skewed(
    days: Any, level: Any, start: Any, duration: Any, rise: Any, fall: Any
) -> Any:
    """The plateau with a log-logistic fall, which keeps its midpoint and its slope there."""
    import pytensor.tensor as pt

    since = pt.softplus(days - start) + 1e-9
    falling = pt.sigmoid(-pt.log(since / duration) * duration / fall)
    return level * pt.sigmoid((days - start) / rise) * falling


BUILTIN: dict[Role, dict[str, Family]] = {
    "incubation": {"lognormal": lognormal, "gamma": gamma, "weibull": weibull},
    "shedding": {"plateau": shedding_plateau},
    "sensitivity": {"plateau": sensitivity_plateau, "skewed": sensitivity_skewed},
}
