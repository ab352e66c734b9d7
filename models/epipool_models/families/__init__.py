"""Families and priors, for the server and for model authors. Phones never load this."""

from epipool_models.families.family import incubation_family, sensitivity_family, shedding_family
from epipool_models.prior import positive, probability, real

__all__ = [
    "incubation_family",
    "positive",
    "probability",
    "real",
    "sensitivity_family",
    "shedding_family",
]
