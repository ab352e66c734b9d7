"""PyMC's distributions of a positive number, as incubation families that go by PyMC's names.

Each has the parameters and the priors of the built-in ones, so that a comparison is of shapes.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from epipool_models.families.builtin import BUILTIN
from epipool_models.families.family import Family

# From the mean and the coefficient of variation to each one's own arguments.
_WITH_SPREAD: dict[str, Callable[[Any, Any], Mapping[str, Any]]] = {
    "Wald": lambda mean, cv: {"mu": mean, "lam": mean / cv**2},
    "InverseGamma": lambda mean, cv: {"alpha": 2 + cv**-2, "beta": mean * (1 + cv**-2)},
}
_WITH_MEAN_ALONE: dict[str, Callable[[Any], Mapping[str, Any]]] = {
    "Exponential": lambda mean: {"lam": 1 / mean},
    "HalfNormal": lambda mean: {"sigma": mean * math.sqrt(math.pi / 2)},
    "ChiSquared": lambda mean: {"nu": mean},
}
# These are cut off at zero. The mean and the spread are those before the cut.
_ON_THE_WHOLE_LINE: dict[str, Callable[[Any, Any], Mapping[str, Any]]] = {
    "Normal": lambda mean, sd: {"mu": mean, "sigma": sd},
    "Logistic": lambda mean, sd: {"mu": mean, "s": sd * math.sqrt(3) / math.pi},
    "Gumbel": lambda mean, sd: {"mu": mean - 0.450053 * sd, "beta": sd * math.sqrt(6) / math.pi},
}

NAMES = (*_WITH_SPREAD, *_WITH_MEAN_ALONE, *_ON_THE_WHOLE_LINE)


@cache
def _family(name: str) -> Family:
    def density(days: Any, mean: Any, cv: Any = None) -> Any:
        import pymc as pm

        make = getattr(pm, name).dist
        if name in _ON_THE_WHOLE_LINE:
            whole = make(**_ON_THE_WHOLE_LINE[name](mean, mean * cv))
            kept = 1 - pm.math.exp(pm.logcdf(whole, 0.0, warn_rvs=False))
            return pm.math.exp(pm.logp(whole, days, warn_rvs=False)) / kept
        own = _WITH_MEAN_ALONE[name](mean) if cv is None else _WITH_SPREAD[name](mean, cv)
        return pm.math.exp(pm.logp(make(**own), days, warn_rvs=False))

    density.__name__, priors = name, BUILTIN["incubation"]["lognormal"].parameters
    return Family(
        "incubation", density, {"mean": priors["mean"]} if name in _WITH_MEAN_ALONE else priors
    )


def standard_family(name: str) -> Family | None:
    """The family of that name, whatever its case and with or without `pm.`, if there is one."""
    wanted = name.casefold().removeprefix("pm.")
    found = next((_family(each) for each in NAMES if each.casefold() == wanted), None)
    return found or BUILTIN["incubation"].get(wanted)
