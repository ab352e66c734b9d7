"""How the hazard of each lag and type moves with the coordinates of shedding."""

import numpy as np

from epipool_models.curves import TOP_FIFTH, Floats
from epipool_models.quadratic.layout import Layout

SHEDDING_BLOCKS = ("shedding_hazard", "asymptomatic_ratio", "top_fifth_share")


def hazard_derivatives(layout: Layout, values: Floats, types: int) -> tuple[Floats, Floats]:
    """The first and second derivatives of `Tables.hazard`, with that axis last.

    Its root is a product of three factors: of the curve, of being asymptomatic and of the level.
    """
    block, roots = layout.blocks["shedding_hazard"], layout.split(layout.roots(values))
    lags, size = block.basis.shape
    angle = roots["top_fifth_share"].item()
    level, level_slope, level_bend = np.ones(1), np.zeros(1), np.zeros(1)
    if types == 4:
        scale = 1 / np.sqrt([1 - TOP_FIFTH, TOP_FIFTH])
        level = scale * [np.cos(angle), np.sin(angle)]
        level_slope, level_bend = scale * [-np.sin(angle), np.cos(angle)], -level
    curve, curve_slopes = roots["shedding_hazard"][::-1], block.basis[::-1].T / block.gain
    ratio, ratio_slope = np.array([1, roots["asymptomatic_ratio"].item()]), np.array([0.0, 1.0])

    def product(by_lag: Floats, by_symptoms: Floats, by_level: Floats) -> Floats:
        by_type = np.outer(by_symptoms, by_level).ravel()
        return np.asarray(by_lag[..., None] * by_type).reshape(*by_lag.shape[:-1], -1)

    root = product(curve, ratio, level)
    slopes = np.vstack(
        [
            product(curve_slopes, ratio, level),
            product(curve, ratio_slope, level),
            product(curve, ratio, level_slope),
        ]
    )
    bends = np.zeros((size + 2, size + 2, lags * types))
    bends[:size, size] = product(curve_slopes, ratio_slope, level)
    bends[:size, size + 1] = product(curve_slopes, ratio, level_slope)
    bends[size, size + 1] = product(curve, ratio_slope, level_slope)
    bends[size + 1, size + 1] = product(curve, ratio, level_bend) / 2
    bends = bends + bends.transpose(1, 0, 2)
    return 2 * root * slopes, 2 * (slopes[:, None] * slopes + root * bends)
