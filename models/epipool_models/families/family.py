"""A family: a few named parameters with priors, and a function from them to a curve."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from epipool_models.families.parameter import Parameter

Role = Literal["incubation", "shedding", "sensitivity"]


@dataclass(frozen=True, eq=False)
class Family:
    role: Role
    function: Callable[..., Any]
    parameters: Mapping[str, Parameter]

    def __call__(self, days: Any, parameters: Mapping[str, Any]) -> Any:
        """The curve at the tensor `days`: a density, a shape or a probability, by role."""
        if "days" in inspect.signature(self.function).parameters:
            return self.function(days=days, **parameters)
        import pymc as pm

        return pm.math.exp(pm.logp(self.function(**parameters), days, warn_rvs=False))


def _declare(
    role: Role, parameters: Mapping[str, Parameter]
) -> Callable[[Callable[..., Any]], Family]:
    def decorate(function: Callable[..., Any]) -> Family:
        arguments = set(inspect.signature(function).parameters) - {"days"}
        if arguments != set(parameters):
            raise ValueError(
                f"{function.__name__} takes {sorted(arguments)} but has priors for "
                f"{sorted(parameters)}"
            )
        for name, prior in parameters.items():
            if not isinstance(prior, Parameter):
                raise ValueError(
                    f"the prior of {name} must come from positive(), probability() or real(), "
                    f"got {prior!r}"
                )
        return Family(role, function, dict(parameters))

    return decorate


def incubation_family(**parameters: Parameter) -> Callable[[Callable[..., Any]], Family]:
    """Declare a distribution of the days from exposure to onset.

    The function returns a PyMC distribution or, if it takes `days`, the density there.
    """
    return _declare("incubation", parameters)


def shedding_family(**parameters: Parameter) -> Callable[[Callable[..., Any]], Family]:
    """Declare the shape of infectiousness over `days` since onset. Its height is learnt apart."""
    return _declare("shedding", parameters)


def sensitivity_family(**parameters: Parameter) -> Callable[[Callable[..., Any]], Family]:
    """Declare the chance of a positive test over `days` since onset."""
    return _declare("sensitivity", parameters)
