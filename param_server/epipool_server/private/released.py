"""From an epoch's released sum to the likelihood that the refit takes."""

import base64
import math

import numpy as np

from epipool_models.curves import Floats
from epipool_models.private.frame import Frame
from epipool_models.quadratic.daily import DAILY
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import TALLIES, Likelihood
from epipool_server.private.framing import is_spare
from epipool_server.refit.convergence import Noise

_AGGREGATORS = 2
_INFECTIONS = TALLIES.index("infections") - 1
_SURE = 4.0  # SDs of noise, beyond which a sum is not taken for zero
_MOST_ABSENT = 0.1  # a judgement: some phones miss every epoch
_MOST_CLIPPED = 0.7  # posterior SDs; a 95% interval that is out by this much covers 89%


def _estimated(frame: Frame) -> np.ndarray:
    """The axes that are not spare. The first two are the incubation period's."""
    return np.asarray(~is_spare(frame.axes) | (np.arange(len(frame.slope_limits)) < 2))


def _curvatures(frame: Frame, bends: Floats, sd: float, infections: float) -> tuple[Floats, Floats]:
    """That which noise alone cannot have made, and that with as much more as it may have hidden."""
    scale, floor = np.outer(frame.bend_limits, frame.bend_limits), sd * (2 * len(bends) ** 0.5 + 1)
    sizes, directions = np.linalg.eigh(bends / scale)
    known, lost = (
        directions * (sizes * (sizes >= floor)) @ directions.T,
        directions[:, sizes < floor],
    )
    # The axes were chosen for a curvature of 1 from each infection.
    unknown = lost @ lost.T * np.sqrt(np.minimum(floor, infections / frame.bend_limits**2))
    return known * scale, (known + unknown @ unknown.T) * scale


def _root(frame: Frame, bends: Floats) -> list[str]:
    sizes, directions = np.linalg.eigh(bends)
    vectors = (directions * np.sqrt(np.maximum(sizes, 0))).T @ np.linalg.pinv(frame.axes)
    return [base64.b64encode(each.astype("<f4").tobytes()).decode() for each in vectors]


def _allowing_for_noise(
    frame: Frame, gradient: Floats, bends: Floats, tallies: Floats
) -> tuple[tuple[Floats, Floats, Floats], Noise]:
    """With noise of variance S on its gradient, a curvature P is worth P (P + S)^-1 P."""
    slope_sd, bend_sd, tally_sd = np.multiply(frame.noise, math.sqrt(_AGGREGATORS))
    undated = np.arange(len(tallies)) < len(TALLIES) - 1
    lost = undated & (tallies < _SURE * tally_sd * frame.limits[frame.groups[2]][: len(tallies)])
    followed = tallies[len(TALLIES) - 1 :: len(DAILY)]
    few = followed < _SURE * 2 * tally_sd * frame.limits[frame.groups[2]][len(TALLIES) - 1]
    lost[~undated] = np.repeat(few, len(DAILY))
    tallies, variances = tallies * ~lost, (slope_sd * frame.slope_limits) ** 2
    known, most = _curvatures(frame, bends, bend_sd, tallies[_INFECTIONS])
    kept = np.linalg.solve(known + np.diag(variances), known).T
    # Beyond the incubation period's, an axis counts only if the pool bears on it.
    bears = (np.diag(bends) > _SURE * bend_sd * frame.bend_limits**2) & _estimated(frame)
    bears[:2] = True
    causes = [
        "the noise that protects privacy is larger than the evidence; it needs more infections, "
        "a larger --epsilon or fewer --releases"
    ] * bool(np.any(bears & (variances > np.diag(known))))
    noise = Noise(float(tally_sd), causes, _root(frame, most - kept @ known))
    return (kept @ gradient, kept @ known, tallies), noise


def _across_the_axes(frame: Frame, layout: Layout, along: Likelihood) -> Likelihood:
    """A curvature for the shapes of incubation that no axis has.

    Left flat, a curve that shares no delay with this one would seem to fit as well as it does. A
    case's own curvature in such a shape is half of that in a shape which it measures.
    """
    at = layout.blocks["incubation"].coordinates
    known, sizes, _ = np.linalg.svd(np.column_stack([frame.axes[at], frame.point[at]]))
    unknown = known[:, np.sum(sizes > 1e-5 * sizes[0]) :]
    hessian = np.zeros((len(frame.point),) * 2)
    measured = max(np.linalg.eigvalsh(along.precision[at, at])[-1], 0)
    hessian[at, at] = -measured / 2 * unknown @ unknown.T
    return Likelihood.expanded(frame.point, 0.0, np.zeros(len(hessian)), hessian)


def _clipping_causes(frame: Frame, total: np.ndarray) -> list[str]:
    """An axis is an SD times the root of the infections, so that root is a gradient of one SD."""
    infections = frame.parts(total)[2][_INFECTIONS]
    clipped = np.abs(frame.clipped(total)) * _estimated(frame)
    moved = clipped.max() / math.sqrt(max(infections, 1))
    return [
        f"clipping the phones' snapshots has moved an estimate by about {moved:.1f} SD; if that "
        "lasts, raise --snapshot-bound, which gives hostile devices more room too"
    ] * bool(moved > _MOST_CLIPPED)


def _absence_causes(reports: int, most: int) -> list[str]:
    """A phone that stops takes all its evidence with it, and nothing shows who has stopped."""
    absent = 1 - reports / most
    return [
        f"{absent:.0%} fewer phones sent a snapshot than in an earlier epoch, which biases the "
        "estimates if the ill or the well stopped more often"
    ] * (absent > _MOST_ABSENT)


def likelihood_of(
    frame: Frame, layout: Layout, total: np.ndarray, reports: int, earlier: Noise
) -> tuple[Likelihood, Noise]:
    parts = frame.parts(total)
    noise = Noise(0.0, _clipping_causes(frame, total))
    if frame.noise:
        parts, noise = _allowing_for_noise(frame, *parts)
    along, most = frame.likelihood(*parts, reports), max(reports, earlier.most_reports)
    noise = noise._replace(
        causes=[*noise.causes, *_absence_causes(reports, most)], most_reports=most
    )
    return along + _across_the_axes(frame, layout, along), noise
