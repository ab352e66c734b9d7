"""From parameters, through families, to a layout's values: the PyTensor graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epipool_models.families.delays import date_differences, quadrature_days
from epipool_models.families.model import Model
from epipool_models.layout import Layout

_TINY = 1e-300  # keeps a curve that underflows everywhere from dividing zero by zero


def family_curve(model: Model, curve: str, days: Any, parameters: Mapping[str, Any]) -> Any:
    family = model.family(curve)
    own = {name: parameters[f"{curve}.{name}"] for name in family.parameters}
    return family(pt.constant(days), own)


def _shares(curve: Any) -> Any:
    return (curve + _TINY) / pt.sum(curve + _TINY)


def delay_masses(model: Model, parameters: Mapping[str, Any]) -> Any:
    """The incubation distribution on `quadrature_days`, cut off at the end of its span."""
    return _shares(family_curve(model, "incubation", quadrature_days(model.layout), parameters))


def block_values(model: Model, parameters: Mapping[str, Any], masses: Any) -> dict[str, Any]:
    """Each of the layout's blocks, given the parameters and their `delay_masses`."""
    layout = model.layout
    step = layout.step
    shape = family_curve(model, "shedding", layout.shedding.lags * step, parameters)
    blocks = {
        "incubation": date_differences(masses, layout.incubation_steps, pt),
        "shedding_hazard": parameters["shedding.amount"] / step * _shares(shape),
        "asymptomatic_share": parameters["asymptomatic_share"],
        "seeding": parameters["seeding"],
        "asymptomatic_ratio": parameters["shedding.asymptomatic_ratio"],
        "top_fifth_share": parameters["shedding.top_fifth_share"],
    }
    for rate in ("background_rate", "earlier_rate", "false_onset_rate"):
        blocks[rate] = -pt.expm1(step * pt.log1p(-parameters[rate]))
    for kind, span in layout.tests:
        curve = f"sensitivity.{kind}"
        blocks[curve] = family_curve(model, curve, span.lags * step, parameters)
        blocks[f"false_positive_rate.{kind}"] = 1 - parameters[f"specificity.{kind}"]
    return {name: pt.atleast_1d(blocks[name]) for name in layout.blocks}


def coordinates(layout: Layout, blocks: Mapping[str, Any]) -> Any:
    roots = pt.concatenate([block.root(blocks[name], pt) for name, block in layout.blocks.items()])
    return pt.dot(np.ascontiguousarray(layout.projection.T), roots)
