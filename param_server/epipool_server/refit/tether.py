"""Limiting how far one round may move.

Far from where it was expanded, a quadratic's error in the well-measured directions spills into the
poorly measured ones and throws them to extremes. A tether to the point of expansion holds those
back and lets the rest move, as in the Levenberg-Marquardt method. It is gone once the rounds settle.
"""

import numpy as np
from scipy.optimize import minimize

from epipool_models.curves import Floats
from epipool_models.layout import Layout
from epipool_server.refit.chain_rule import CurveMap
from epipool_server.refit.expansion import strain_of
from epipool_server.refit.surface import Surface

# In multiples of the prior's precision. An error of `strain` SDs moves a direction that is
# tethered at `strain ** 2` by at most half a prior SD.
_STRENGTHS = (1024.0, 256.0, 64.0, 16.0, 4.0, 0.0)
_TOLERATED_STRAIN = 1.0

# A mode lies this far, in squared standard errors, from the mean of even a settled posterior.
_MODE_TO_MEAN = 16.0


def _unit_tether(layout: Layout, surface: Surface, prior_coordinates: Floats) -> Floats | None:
    """The prior's precision in each block that the evidence bears on.

    Evidence on incubation alone needs none: that expansion holds over any distance.
    """
    variance = prior_coordinates.var(axis=0)
    evidence = np.diag(surface.precision + surface.convexity) * variance
    if np.delete(evidence, layout.blocks["incubation"].coordinates).sum() < 1e-3:
        return None
    tether = np.zeros(layout.dimension)
    for block in layout.blocks.values():
        at = block.coordinates
        tether[at] = min(evidence[at].sum(), 1) / max(variance[at].sum(), 1e-9)
    return np.diag(tether)


def tethered(
    layout: Layout, curves: CurveMap, surface: Surface, prior_coordinates: Floats, infections: float
) -> Surface | None:
    """`surface` with the weakest tether that suffices, or None if it needs none."""
    unit = _unit_tether(layout, surface, prior_coordinates)
    if unit is None:
        return None
    mode, sufficient = np.zeros(curves.size), None
    for strength in _STRENGTHS:
        candidate = surface._replace(precision=surface.precision + strength * unit)

        def depth(point: Floats, on: Surface = candidate) -> tuple[float, Floats]:
            height, gradient = curves.log_posterior(point, tuple(on))
            return -height, -gradient

        bounds = [(-8, 8)] * curves.size
        mode = minimize(depth, mode, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x
        point = layout.coordinates(curves.evaluate(mode[None])[1][0])
        strain = strain_of(max(surface.squared_distance(point) - _MODE_TO_MEAN, 0), infections)
        if strain**2 > max(strength, _TOLERATED_STRAIN**2):
            return sufficient or candidate
        sufficient = candidate
    return None
