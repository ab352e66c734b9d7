"""A family: a few named parameters with priors, and a function from them to a curve."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from epipool_models.families.distributions import prior_from
from epipool_models.prior import Prior
from epipool_models.quantities import Role


@dataclass(frozen=True, eq=False)
class Family:
    role: Role
    function: Callable[..., Any]
    parameters: Mapping[str, Prior]

    def __call__(self, days: Any, parameters: Mapping[str, Any]) -> Any:
        """The curve at the tensor `days`: a density, a shape or a probability, by role."""
        if "days" in inspect.signature(self.function).parameters:
            return self.function(days=days, **parameters)
        import pymc as pm

        return pm.math.exp(pm.logp(self.function(**parameters), days, warn_rvs=False))


def _declare(role: Role, parameters: Mapping[str, Any]) -> Callable[[Callable[..., Any]], Family]:
    def decorate(function: Callable[..., Any]) -> Family:
        arguments = set(inspect.signature(function).parameters) - {"days"}
        if arguments != set(parameters):
            raise ValueError(
                f"{function.__name__} takes {sorted(arguments)} but has priors for "
                f"{sorted(parameters)}"
            )
        priors = {}
        for name, given in parameters.items():
            if not (isinstance(given, Prior) or hasattr(given, "owner")):
                raise ValueError(
                    f"the prior of {name} must come from positive(), probability() or real(), or "
                    f"be a PyMC distribution such as pm.Gamma.dist(...), got {given!r}"
                )
            priors[name] = prior_from(given)
        return Family(role, function, priors)

    return decorate


def incubation_family(**parameters: Any) -> Callable[[Callable[..., Any]], Family]:
    """Declare a distribution of the days from exposure to onset.

    Each keyword gives one of the function's parameters a prior: from `positive`, `probability` or
    `real`, or a PyMC distribution. The decorated name is then a family that a model can use.
    The function returns a PyMC distribution or, if it takes `days`, the density there.
    """
    return _declare("incubation", parameters)


def shedding_family(**parameters: Any) -> Callable[[Callable[..., Any]], Family]:
    """Declare the shape of infectiousness over `days` since onset. Its height is learnt apart."""
    return _declare("shedding", parameters)


def sensitivity_family(**parameters: Any) -> Callable[[Callable[..., Any]], Family]:
    """Declare the chance of a positive test over `days` since onset."""
    return _declare("sensitivity", parameters)
