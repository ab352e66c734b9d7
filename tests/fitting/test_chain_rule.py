"""The refit's hand-written gradient, against PyTensor's own of the whole model."""

import numpy as np
import pytest

from epipool_models.families.compiled import pm, pt, pytensor
from epipool_models.families.delays import date_difference_rule
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.quadratic.layout import Layout
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.surface import Surface


def constrained(standard, prior):
    location, scale = prior.location_and_scale
    free = location + scale * standard
    if prior.minimum == -np.inf:
        return free
    if prior.maximum == np.inf:
        return prior.minimum + pt.exp(free)
    return prior.minimum + (prior.maximum - prior.minimum) * pt.sigmoid(free)


def symbolic_values(model, standard):
    layout = model.layout
    named = {n: constrained(standard[i], p) for i, (n, p) in enumerate(model.parameters.items())}

    def curve(name, days):
        family = model.family(name)
        return family(
            pt.as_tensor(days), {key: named[f"{name}.{key}"] for key in family.parameters}
        )

    delays, rule = date_difference_rule(layout)
    incubation = curve("incubation", delays) @ rule
    shedding = curve("shedding", layout.shedding.lags * layout.step)
    values = {
        "incubation": incubation / incubation.sum(),
        "shedding_hazard": shedding / shedding.sum() * named["shedding.amount"] / layout.step,
        "asymptomatic_ratio": named["shedding.asymptomatic_ratio"],
        "top_fifth_share": named["shedding.top_fifth_share"],
        "excess_positives": pt.constant(layout.blocks["excess_positives"].quantity.absent),
    }
    for rate in ("background_rate", "earlier_rate", "false_onset_rate"):
        values[rate] = 1 - (1 - named[rate]) ** layout.step
    for kind, span in layout.tests:
        values[f"sensitivity.{kind}"] = curve(f"sensitivity.{kind}", span.lags * layout.step)
        values[f"false_positive_rate.{kind}"] = 1 - named[f"specificity.{kind}"]
    return named | values


@pytest.mark.parametrize(("family", "step"), [("lognormal", 1.0), ("weibull", 0.5)])
def test_the_log_posterior_and_its_gradient_are_pytensors(family, step):
    layout = Layout(step=step, tests=(("pcr", DEFAULT_TEST_SPAN),))
    model, rng = Model(layout).with_family("incubation", family), np.random.default_rng(0)
    curves = CurveMap(model)
    centre = layout.coordinates(curves.evaluate(np.zeros((1, curves.size)))[1][0])
    root = rng.normal(0, 0.2, (layout.dimension, 8))
    surface = Surface(centre, rng.normal(size=layout.dimension), root @ root.T)

    standard = pt.dvector("standard")
    with pytensor.config.change_flags(cxx=""), pm.Model(check_bounds=False):
        values = symbolic_values(model, standard)
        roots = [
            block.root(values[name], pt).reshape((-1,)) for name, block in layout.blocks.items()
        ]
        offset = pt.concatenate(roots) @ layout.projection - centre
        height = offset @ surface.gradient - offset @ surface.precision @ offset / 2
        height -= standard @ standard / 2
        outputs = [height, pytensor.grad(height, standard)]
        expected = pm.compile([standard], outputs, mode="FAST_COMPILE")
    for point in rng.standard_normal((5, curves.size)):
        found = curves.log_posterior(point, surface)
        for ours, theirs in zip(found, expected(point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)
