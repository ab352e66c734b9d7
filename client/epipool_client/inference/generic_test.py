"""A stand-in for a kind of test that the model does not have."""

from dataclasses import replace

import numpy as np

from epipool_models.curves import Curves, TestCurve
from epipool_models.kinds import is_antibody

GENERIC = ""  # no model can have a kind of this name

# For a model with no test at all: round figures for a home test.
_PEAK_SENSITIVITY, _SPECIFICITY = 0.7, 0.99


def with_generic_test(curves: Curves) -> Curves:
    """Its sensitivity is the mean of the model's swabs, and its specificity their worst."""
    swabs = [test for kind, test in curves.tests.items() if not is_antibody(kind)]
    if not swabs:
        shape = curves.shedding / max(curves.shedding.max(), 1e-300)
        swabs = [TestCurve(curves.shedding_first_step, _PEAK_SENSITIVITY * shape, _SPECIFICITY)]
    first = min(test.first_step for test in swabs)
    end = max(test.first_step + len(test.sensitivity) for test in swabs)
    padded = [
        np.pad(
            test.sensitivity,
            (test.first_step - first, end - test.first_step - len(test.sensitivity)),
            constant_values=1 - test.specificity,
        )
        for test in swabs
    ]
    generic = TestCurve(first, np.mean(padded, axis=0), min(test.specificity for test in swabs))
    return replace(curves, tests={**curves.tests, GENERIC: generic})
