"""The prior on the disease, P(θ) in Tang (2020), equation 5: families, and priors on numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

from epipool_models.families.distributions import prior_from
from epipool_models.families.family import Family
from epipool_models.families.registry import ModelError, find_family
from epipool_models.kinds import is_antibody
from epipool_models.prior import Prior
from epipool_models.quadratic.layout import Layout, Span
from epipool_models.quantities import Role

Reporting = Literal["self", "complete"]

DEFAULT_TEST_SPAN = Span(-7, 43)
DEFAULT_LAYOUT = Layout(tests=(("pcr", DEFAULT_TEST_SPAN), ("antigen", DEFAULT_TEST_SPAN)))
_DEFAULT_FAMILY = {"incubation": "lognormal", "shedding": "plateau", "sensitivity": "plateau"}

# Antibodies come after onset and stay, which no prior for swabs would allow.
_ANTIBODY_TIMES = {"start": (2, 16), "duration": (20, 400), "rise": (0.5, 5)}


@dataclass(frozen=True)
class DiseasePrior:
    """`families` and `priors` hold only what differs from the defaults.

    `families` maps `incubation`, `shedding` or `sensitivity.KIND` to a family's name. `priors` maps
    a parameter, such as `incubation.mean`, to its 95% interval, whose equal ends would fix it, or
    to a PyMC distribution. `reporting` is "complete" if all onsets and results are recorded by
    protocol. Otherwise people's habits are learnt; None lets a study choose.
    """

    layout: Layout = DEFAULT_LAYOUT
    families: Mapping[str, str] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    reporting: Reporting | None = field(default=None, kw_only=True)

    @property
    def habits(self) -> dict[str, Any]:
        """The parameters of self-reporting, each with its value under complete reporting."""
        quantities = (block.quantity for block in self.layout.blocks.values())
        return {each.name: each.absent for each in quantities if each.habit}

    @property
    def stated_reporting(self) -> Reporting | None:
        """A prior on a habit says that people report as they choose."""
        return self.reporting or ("self" if self.habits.keys() & self.priors.keys() else None)

    @property
    def roles(self) -> dict[str, Role]:
        """The name of each curve that has a family."""
        quantities = (block.quantity for block in self.layout.blocks.values())
        return {each.name: each.family for each in quantities if each.family}

    def family_name(self, curve: str) -> str:
        return self.families.get(curve, _DEFAULT_FAMILY[self.roles[curve]])

    def family(self, curve: str) -> Family:
        """The family of one of the `roles`. Raises ModelError if it cannot be loaded."""
        return find_family(self.roles[curve], self.family_name(curve))

    def _default_parameters(self) -> dict[str, Prior]:
        for curve in self.families.keys() - self.roles.keys():
            raise ModelError(f"the model has no curve {curve!r}; it has {list(self.roles)}")
        quantities = (block.quantity for block in self.layout.blocks.values())
        parameters = {each.parameter: each.prior for each in quantities if each.prior}
        for curve in self.roles:
            for name, prior in self.family(curve).parameters.items():
                if parameters.setdefault(f"{curve}.{name}", prior) is not prior:
                    raise ModelError(f"{curve}.{name} is the model's own; rename the parameter")
            if self.family_name(curve) == "plateau" and is_antibody(curve):
                for name, interval in _ANTIBODY_TIMES.items():
                    key = f"{curve}.{name}"
                    parameters[key] = parameters[key].with_interval(*interval)
        return parameters

    @cached_property
    def parameters(self) -> Mapping[str, Prior]:
        """Every parameter with its prior. Raises ModelError if the model cannot be used."""
        parameters = self._default_parameters()
        for name, given in self.priors.items():
            if name not in parameters:
                raise ModelError(f"the model has no parameter {name!r}; it has {list(parameters)}")
            try:
                parameters[name] = prior_from(given, parameters[name])
            except ValueError as error:
                raise ModelError(f"the prior of {name}: {error}") from None
        if self.reporting not in (None, "self", "complete"):
            raise ModelError(f"reporting is 'self' or 'complete', not {self.reporting!r:.40}")
        for name, value in self.habits.items() if self.reporting == "complete" else ():
            fixed = parameters[name].with_interval(value, value)
            if name in self.priors and parameters[name] != fixed:
                raise ModelError(
                    f"complete reporting fixes {name}; remove its prior, or let reporting be 'self'"
                )
            parameters[name] = fixed
        return parameters

    def with_family(self, curve: str, name: str) -> Self:
        """Swap one family, keeping the priors of the parameters that the new one also has."""
        swapped = replace(self, families={**self.families, curve: name}, priors={})
        kept = {key: prior for key, prior in self.priors.items() if key in swapped.parameters}
        return replace(swapped, priors=kept)
