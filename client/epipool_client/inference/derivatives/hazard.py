"""How the hazard of each lag and type moves with the coordinates of shedding."""

import numpy as np

from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.quadratic.layout import Layout

SHEDDING_BLOCKS = ("shedding_hazard", "asymptomatic_ratio", "top_fifth_share", "weight_exponent")


def hazard_derivatives(layout: Layout, values: Floats, types: int) -> tuple[Floats, Floats]:
    """The first and second derivatives of `Tables.hazard` and the exponent, with that axis last.

    A hazard's root is the product of those of the curve, of being asymptomatic and of the level.
    """
    block, roots = layout.blocks["shedding_hazard"], layout.split(layout.roots(values))
    lags, size = block.basis.shape
    angle = roots["top_fifth_share"].item()
    level, level_derivative, level_second_derivative = np.ones(1), np.zeros(1), np.zeros(1)
    if types == 4:
        scale = 1 / np.sqrt([1 - TOP_FIFTH, TOP_FIFTH])
        level = scale * [np.cos(angle), np.sin(angle)]
        level_derivative, level_second_derivative = scale * [-np.sin(angle), np.cos(angle)], -level
    curve, curve_gradients = roots["shedding_hazard"][::-1], block.basis[::-1].T / block.gain
    ratio, ratio_derivative = (
        np.array([1, roots["asymptomatic_ratio"].item()]),
        np.array([0.0, 1.0]),
    )

    def product(by_lag: Floats, by_symptoms: Floats, by_level: Floats) -> Floats:
        by_type = np.outer(by_symptoms, by_level).ravel()
        return np.asarray(by_lag[..., None] * by_type).reshape(*by_lag.shape[:-1], -1)

    root = product(curve, ratio, level)
    gradients = np.vstack(
        [
            product(curve_gradients, ratio, level),
            product(curve, ratio_derivative, level),
            product(curve, ratio, level_derivative),
        ]
    )
    hessians = np.zeros((size + 2, size + 2, lags * types))
    hessians[:size, size] = product(curve_gradients, ratio_derivative, level)
    hessians[:size, size + 1] = product(curve_gradients, ratio, level_derivative)
    hessians[size, size + 1] = product(curve, ratio_derivative, level_derivative)
    hessians[size + 1, size + 1] = product(curve, ratio, level_second_derivative) / 2
    hessians = hessians + hessians.transpose(1, 0, 2)
    first = np.pad(2 * root * gradients, (0, 1))
    first[-1, -1] = 2 * roots["weight_exponent"].item() / layout.blocks["weight_exponent"].gain
    return first, np.pad(2 * (gradients[:, None] * gradients + root * hessians), (0, 1))
