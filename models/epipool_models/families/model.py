"""A whole model: a layout, a family for each curve, the priors and the operator's settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from epipool_models.curves import TOP_FIFTH
from epipool_models.families.family import Family, Role
from epipool_models.families.parameter import Parameter, positive, probability
from epipool_models.families.registry import ModelError, find_family
from epipool_models.kinds import is_antibody
from epipool_models.protocol.publication import DEFAULT_REGION
from epipool_models.quadratic.layout import Layout, Span

VERSION = 1

DEFAULT_TEST_SPAN = Span(-7, 43)
DEFAULT_LAYOUT = Layout(tests=(("pcr", DEFAULT_TEST_SPAN), ("antigen", DEFAULT_TEST_SPAN)))
DEFAULT_THRESHOLD = 1e-3
_DEFAULT_FAMILY = {"incubation": "lognormal", "shedding": "plateau", "sensitivity": "plateau"}

# Priors that belong to no family. Rates are per day.
_SHARED_PRIORS = {
    "asymptomatic_share": probability(0.08, 0.75),
    "background_rate": probability(2e-5, 5e-3),
    "unseen_reproduction": positive(0.01, 3.0),
    "seeding": probability(3e-4, 0.05),
    "earlier_rate": probability(2e-5, 5e-3),
    "false_onset_rate": probability(1e-5, 3e-3),
    "shedding.amount": positive(0.03, 2.0),
    "shedding.asymptomatic_ratio": positive(0.2, 1.5),
    "shedding.top_fifth_share": Parameter(0.25, 0.8, TOP_FIFTH, 1.0),
}
_SPECIFICITY = probability(0.97, 0.9998)

# Antibodies come after onset and stay, which no prior for swabs would allow.
_ANTIBODY_TIMES = {"start": (2, 16), "duration": (20, 400), "rise": (0.5, 5)}


@dataclass(frozen=True)
class Model:
    """`families` and `priors` hold only what differs from the defaults.

    `families` maps `incubation`, `shedding` or `sensitivity.KIND` to a family's name. `priors` maps
    a parameter, such as `incubation.mean`, to its 95% interval; equal ends fix it. `damping` is how
    far the point of expansion moves towards each new posterior, at most. `opening_day` is the UTC
    day on which a study's pool opened in the middle of an outbreak (docs/model.md).
    """

    layout: Layout = DEFAULT_LAYOUT
    families: Mapping[str, str] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    regions: Mapping[str, float] = field(default_factory=lambda: {DEFAULT_REGION: 1.0})
    costs: Mapping[str, Any] = field(default_factory=dict)
    threshold: float = DEFAULT_THRESHOLD
    damping: float = 0.8
    rules: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    opening_day: int | None = None

    @property
    def roles(self) -> dict[str, Role]:
        """The name of each curve that has a family."""
        roles: dict[str, Role] = {"incubation": "incubation", "shedding": "shedding"}
        roles.update({f"sensitivity.{kind}": "sensitivity" for kind in self.layout.test_kinds})
        return roles

    def family_name(self, curve: str) -> str:
        return self.families.get(curve, _DEFAULT_FAMILY[self.roles[curve]])

    def family(self, curve: str) -> Family:
        return find_family(self.roles[curve], self.family_name(curve))

    def _default_parameters(self) -> dict[str, Parameter]:
        for curve in self.families.keys() - self.roles.keys():
            raise ModelError(f"the model has no curve {curve!r}; it has {list(self.roles)}")
        parameters = dict(_SHARED_PRIORS)
        for curve in self.roles:
            for name, prior in self.family(curve).parameters.items():
                if parameters.setdefault(f"{curve}.{name}", prior) is not prior:
                    raise ModelError(f"{curve}.{name} is the model's own; rename the parameter")
            if self.family_name(curve) == "plateau" and is_antibody(curve):
                for name, interval in _ANTIBODY_TIMES.items():
                    key = f"{curve}.{name}"
                    parameters[key] = parameters[key].with_interval(*interval)
        return parameters | {f"specificity.{kind}": _SPECIFICITY for kind in self.layout.test_kinds}

    @cached_property
    def parameters(self) -> Mapping[str, Parameter]:
        """Every parameter with its prior. Raises ModelError if the model cannot be used."""
        parameters = self._default_parameters()
        for name, interval in self.priors.items():
            if name not in parameters:
                raise ModelError(f"the model has no parameter {name!r}; it has {list(parameters)}")
            try:
                parameters[name] = parameters[name].with_interval(*interval)
            except ValueError as error:
                raise ModelError(f"the prior of {name}: {error}") from None
        return parameters

    def with_family(self, curve: str, name: str) -> "Model":
        """Swap one family, keeping the priors of the parameters that the new one also has."""
        swapped = replace(self, families={**self.families, curve: name}, priors={})
        kept = {key: prior for key, prior in self.priors.items() if key in swapped.parameters}
        return replace(swapped, priors=kept)

    def to_json(self) -> dict[str, Any]:
        """The model in full, so that a later change of defaults leaves a stored one as it was."""
        # Left out when empty, so that a server which has neither still takes the model.
        aliases = {kind: list(self.aliases.get(kind, ())) for kind in self.layout.test_kinds}
        optional = {
            "rules": dict(self.rules),
            "aliases": {kind: names for kind, names in aliases.items() if names},
            "opening_day": self.opening_day,
        }
        return {
            "version": VERSION,
            "layout": self.layout.to_json(),
            "families": {curve: self.family_name(curve) for curve in self.roles},
            "priors": {name: [p.lower, p.upper] for name, p in self.parameters.items()},
            "regions": dict(self.regions),
            "costs": dict(self.costs),
            "threshold": self.threshold,
            "damping": self.damping,
            **{name: settings for name, settings in optional.items() if settings},
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Model":
        """Read what `to_json` wrote. No family is loaded until it is used."""
        if document.get("version") != VERSION:
            raise ModelError(
                f"this release reads model version {VERSION}, not {document.get('version')}"
            )
        return cls(
            layout=Layout.from_json(document["layout"]),
            families=dict(document["families"]),
            priors={name: (lower, upper) for name, (lower, upper) in document["priors"].items()},
            regions=dict(document["regions"]),
            costs=dict(document["costs"]),
            threshold=document["threshold"],
            damping=document["damping"],
            rules=dict(document.get("rules", {})),
            aliases=dict(document.get("aliases", {})),
            opening_day=document.get("opening_day"),
        )
