"""Following the posterior mode from round to round (docs/method.md).

Points are the parameters on the scale where their prior is standard normal. At the mode the pooled
gradient cancels the prior's, so an error in the curvature changes the path but not where it ends.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_server.refit.surface import Surface

if TYPE_CHECKING:  # the web process reads a `Step`, and must not load PyMC
    from epipool_server.refit.log_density import CurveMap

# Chosen by trial on simulated towns, and checked on others by `python -m validation settling`.
_LONGEST_STEP = 0.8  # prior SDs, in any one parameter
_LEAST_DAMPING, _MOST_GROWTH = 0.1, 1.3
# Anderson acceleration starts within this many SEs. Further out the posterior may not be concave,
# and a smaller gradient then lies downhill. The demo took a fifth more rounds with 6.
_NEAR, _MEMORY, _RIDGE = 3.0, 6, 0.02
_MOST_ITERATIONS, _TOLERANCE = 100, 0.01


class Newton(NamedTuple):
    """The log posterior at a point: its gradient, and its Gauss-Newton precision."""

    point: Floats
    gradient: Floats
    precision: Floats

    @classmethod
    def at(cls, curves: "CurveMap", surface: Surface, point: Floats) -> "Newton":
        coordinates, jacobian = curves.coordinates_with_jacobian(point)
        gradient = surface.gradient - surface.precision @ (coordinates - surface.centre)
        precision = jacobian @ surface.precision @ jacobian.T + np.eye(len(point))
        return cls(point, jacobian @ gradient - point, precision)

    @property
    def step(self) -> Floats:
        return np.asarray(np.linalg.solve(self.precision, self.gradient))

    @property
    def distance(self) -> float:
        """To the mode, in standard errors over all the parameters together."""
        return math.sqrt(max(float(self.gradient @ self.step), 0))


class Step(NamedTuple):
    """What one round tells the next.

    point: where phones expand next.
    damping: the share of the Newton step that was taken.
    points, gradients: of the latest rounds, oldest first.
    evidence: tallies that stay the same for as long as nobody has anything new to report.
    """

    point: list[float]
    damping: float
    points: Sequence[list[float]] = ()
    gradients: Sequence[list[float]] = ()
    evidence: Sequence[float] = ()


def _limited(step: Floats, precision: Floats) -> Floats:
    """Shortened most where the evidence is weakest, as in the Levenberg-Marquardt method."""
    sizes, directions = np.linalg.eigh(precision)
    along, penalty = step @ directions, 0.05
    while np.abs(step).max() > _LONGEST_STEP:
        step, penalty = directions @ (along * sizes / (sizes + penalty)), 1.3 * penalty
    return step


def find_mode(curves: "CurveMap", surface: Surface, start: Floats) -> Newton:
    """The mode nearest to `start`, by Gauss-Newton steps with a line search."""
    newton, height = Newton.at(curves, surface, start), curves.log_posterior(start, surface)[0]
    for _ in range(_MOST_ITERATIONS):
        if newton.distance < _TOLERANCE:
            break
        step = _limited(newton.step, newton.precision)
        for share in 0.5 ** np.arange(20):
            point = newton.point + share * step
            if (reached := curves.log_posterior(point, surface)[0]) > height:
                break
        else:
            break
        newton, height = Newton.at(curves, surface, point), reached
    return newton


def nearest_point(curves: "CurveMap", coordinates: Floats) -> Floats:
    """The parameters whose curves come nearest, as after a change of family or of priors."""
    pinned = Surface(coordinates, np.zeros(len(coordinates)), 1e4 * np.eye(len(coordinates)))
    return find_mode(curves, pinned, np.zeros(curves.size)).point


def _damping(newton: Newton, last: Step, most: float) -> float:
    """The share that would have left nothing of the last round's step (a secant rule)."""
    earlier = newton._replace(gradient=np.array(last.gradients[-1]))
    # A gradient that has grown may be new evidence, so then only its direction counts.
    scale = earlier.distance * max(earlier.distance, newton.distance) + 1e-300
    left = float(newton.gradient @ earlier.step) / scale
    return min(max(last.damping / max(1 - left, 1 / _MOST_GROWTH), _LEAST_DAMPING), most)


def _mixed(newton: Newton, points: Floats, gradients: Floats) -> Newton:
    """The mixture of the latest rounds whose gradient is least (Anderson 1965)."""
    moves, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    scaled = np.linalg.solve(newton.precision, changes.T).T
    gram = scaled @ changes.T
    gram += np.diag(_RIDGE * np.diag(gram) + 1e-12)
    weights = np.linalg.solve(gram, scaled @ newton.gradient)
    return Newton(points[-1] - weights @ moves, gradients[-1] - weights @ changes, newton.precision)


def next_step(
    newton: Newton, distance: float, last: Step | None, evidence: list[float], most: float
) -> Step:
    """`newton` is at this round's point of expansion. `most` is the largest damping."""
    points, gradients, damping = [newton.point.tolist()], [newton.gradient.tolist()], most
    start = newton
    if last and last.gradients:
        damping = _damping(newton, last, most)
        # New evidence moves the mode, and earlier gradients then point to the wrong place.
        if distance < _NEAR and list(last.evidence) == evidence:
            points = [*last.points[1 - _MEMORY :], *points]
            gradients = [*last.gradients[1 - _MEMORY :], *gradients]
            start = _mixed(newton, np.array(points), np.array(gradients))
    point = newton.point + _limited(
        start.point + damping * start.step - newton.point, newton.precision
    )
    return Step(point.tolist(), damping, points, gradients, evidence)
