"""The simulated disease as the model would hold it."""

from dataclasses import replace
from typing import Any

import numpy as np

from epipool.simulation import Disease, Town
from epipool.simulation.disease import SHEDDING_DAYS
from epipool_models.curves import Floats
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter

MODEL = Model(Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)), reporting="complete")
_SAME_NAME = (
    "incubation.mean",
    "incubation.cv",
    "shedding.amount",
    "asymptomatic_share",
    "background_rate",
    "seeding",
    "earlier_rate",
    "false_onset_rate",
    "false_onset_spread",
    "weight_exponent",
)
_OF_SHEDDING = ("asymptomatic_ratio", "top_fifth_share")
AS_GOOD_AS_NONE = 1e-5  # no prior reaches zero


def _passed_on(disease: Disease) -> float:
    """The chance of infecting a stranger, summed over the days that follow a case's exposure."""
    exposed = 1 - np.cumsum(disease.delay.daily(1 - SHEDDING_DAYS[0]))[::-1]
    exposed = np.append(exposed, np.ones(len(SHEDDING_DAYS) - len(exposed)))
    silent, top = disease.asymptomatic_share, disease.top_fifth_share
    shares = np.kron([1 - silent, silent], [0.8, 0.2])
    multiples = np.kron([1, disease.asymptomatic_ratio], [(1 - top) / 0.8, top / 0.2])
    return float(shares @ -np.expm1(-np.outer(multiples, disease.hazard())) @ exposed)


def true_parameters(disease: Disease, town: Town) -> dict[str, float]:
    (assay,) = disease.tests
    true: dict[str, Any] = {name: getattr(disease, name.replace(".", "_")) for name in _SAME_NAME}
    true |= {f"shedding.{name}": getattr(disease, name) for name in _OF_SHEDDING}
    true |= {f"shedding.{name}": value for name, value in vars(disease.shedding).items()}
    true |= {f"sensitivity.pcr.{name}": value for name, value in vars(assay.plateau).items()}
    true |= {"sensitivity.pcr.level": assay.plateau_level, "specificity.pcr": assay.specificity}
    true["unseen_reproduction"] = town.strangers * (1 - town.uptake) * _passed_on(disease)
    return {name: value or AS_GOOD_AS_NONE for name, value in true.items()}


def standard_point(parameters: dict[str, float], model: Model = MODEL) -> Floats:
    """The standard normal draw that gives these parameters."""
    priors = model.parameters.items()
    return np.array([prior.standard(parameters.get(name, prior.lower)) for name, prior in priors])


def publication_at(parameters: dict[str, float], refitter: Refitter) -> Publication:
    fixed = replace(MODEL, priors={name: (value, value) for name, value in parameters.items()})
    return refitter.refit(fixed, Likelihood.zero(), None, 0).publication
