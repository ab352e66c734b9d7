"""A whole model, as a pool stores it: the prior on the disease, and the operator's policy."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from epipool_models.families.disease_prior import DEFAULT_LAYOUT, DEFAULT_TEST_SPAN, DiseasePrior
from epipool_models.families.registry import ModelError
from epipool_models.policy import DEFAULT_THRESHOLD, OperatorPolicy
from epipool_models.quadratic.layout import Layout

__all__ = ["DEFAULT_LAYOUT", "DEFAULT_TEST_SPAN", "DEFAULT_THRESHOLD", "VERSION", "Model"]

VERSION = 1


@dataclass(frozen=True)
class Model(OperatorPolicy, DiseasePrior):
    """It takes the fields of `DiseasePrior`, and then those of `OperatorPolicy`."""

    def to_json(self) -> dict[str, Any]:
        """The model in full, so that a later change of defaults leaves a stored one as it was.

        A prior that is a PyMC distribution is kept as its quantiles, which need no PyMC to read.
        """
        unused = self.habits if self.reporting == "complete" else {}
        distributions = {
            name: {**prior.source, "quantiles": list(prior.quantiles)}
            for name, prior in self.parameters.items()
            if prior.quantiles
        }
        return {
            "version": VERSION,
            "layout": self.layout.to_json(),
            "families": {curve: self.family_name(curve) for curve in self.roles},
            "priors": {
                n: [p.lower, p.upper] for n, p in self.parameters.items() if n not in unused
            },
            "reporting": self.reporting or "self",
            **({"distributions": distributions} if distributions else {}),
            **self._policy_json(self.layout.test_kinds),
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Model":
        """Read what `to_json` wrote. No family is loaded until it is used."""
        if document.get("version") != VERSION:
            raise ModelError(
                f"this release reads model version {VERSION}, not {document.get('version')}"
            )
        priors = {name: (lower, upper) for name, (lower, upper) in document["priors"].items()}
        priors.setdefault("weight_exponent", (1.0, 1.0))  # as a released pool's evidence assumed
        return cls(
            Layout.from_json(document["layout"]),
            dict(document["families"]),
            priors | dict(document.get("distributions", {})),
            reporting=document.get("reporting", "complete"),  # as earlier releases assumed
            **{
                each.name: document[each.name]
                for each in fields(OperatorPolicy)
                if each.name in document
            },
        )
