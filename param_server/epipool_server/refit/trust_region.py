"""Limiting how far one round may move.

Far from where it was expanded, a quadratic's error in the well-measured directions spills into the
poorly measured ones and throws them to extremes. A tether to the point of expansion holds those
back and lets the rest move, as in the Levenberg-Marquardt method. It is gone when rounds settle.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_server.refit.convergence import strain_of
from epipool_server.refit.log_density import CurveMap
from epipool_server.refit.surface import Surface

# In multiples of the prior's precision. An error of `strain` SDs moves a direction that is
# tethered at `strain ** 2 / 4` by at most one prior SD.
_STRENGTHS = (1024.0, 256.0, 64.0, 16.0, 4.0, 1.0, 0.0)
_TOLERATED_STRAIN = 1.0
_FURTHEST = 12  # prior SDs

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


class Located(NamedTuple):
    surface: Surface
    mode: Floats  # the nearest to the point of expansion, as standard normal parameters
    tethered: bool


def _climb(curves: CurveMap, surface: Surface, start: Floats) -> Floats:
    def depth(point: Floats) -> tuple[float, Floats]:
        height, gradient = curves.log_posterior(point, tuple(surface))
        return -height, -gradient

    bounds = [(-_FURTHEST, _FURTHEST)] * curves.size
    return np.asarray(
        minimize(depth, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    )


def locate(
    layout: Layout,
    curves: CurveMap,
    surface: Surface,
    prior: tuple[Floats, Floats],
    infections: float,
) -> Located:
    """Loosen the tether for as long as the mode stays within the quadratic's reach.

    `prior` is draws of the standard normal parameters, and their coordinates.
    """
    standard, coordinates = prior
    unit = _unit_tether(layout, surface, coordinates)
    if unit is None:
        return Located(
            surface, _climb(curves, surface, standard[surface(coordinates).argmax()]), False
        )
    found = None
    for strength in _STRENGTHS:
        held = surface._replace(precision=surface.precision + strength * unit)
        mode = _climb(curves, held, found.mode if found else np.zeros(curves.size))
        point = layout.coordinates(curves.evaluate(mode[None])[1][0])
        strain = strain_of(max(surface.squared_distance(point) - _MODE_TO_MEAN, 0), infections)
        if strain**2 > max(4 * strength, _TOLERATED_STRAIN**2):
            return found or Located(held, mode, True)
        found = Located(held, mode, strength > 0)
    assert found is not None
    return found
