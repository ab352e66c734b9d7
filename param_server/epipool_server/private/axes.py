"""Choosing an epoch's axes and limits from the last posterior.

An axis is a posterior SD times the root of the infections, so one case's score along it is about 1.
"""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from epipool_models.admissible import incubation_patterns
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.private.projection import MOST_AXES, MOST_BINS
from epipool_models.protocol import legacy
from epipool_models.quadratic.layout import Layout

# The limits on a gradient, and the roots of those on a curvature. They were set on simulated lists
# and towns (docs/private-pool.md). The incubation period's are tight, to hold hostile devices. The
# others are loose, since one rare event, such as a false positive, can score 10.
_MEDIAN, _SPREAD, _OTHER = (3.1, 1.7), (8.0, 2.6), (20.0, 12.0)
# Of an axis on which the posterior hardly varies, and which only a later family would use. A push
# along it bends the posterior, as families are curved, so it is tight.
_SPARE = (1.2, 0.8)
# Under noise the whole gradient is clipped to a norm, which would bite far sooner.
_WITH_NOISE = ((7.0, 3.0), (9.0, 4.5), (12.0, 3.0))
# Hostile devices own a pool this small whatever the limits, so they are eased for its honest cases.
_SMALL_POOL, _MOST_EASE = 2000, 3.0
# In coordinates: what one fully observed infection would leave. No axis is shorter.
_LEAST_VARIANCE = 0.25
# Of an incubation axis where most exposures are dated. Along a longer one, as in a town, the few
# that are dated hold the evidence. Clipping those would widen the posterior, and so lengthen it.
_DATED_LENGTH = 0.7
_SPARE_SHAPES = 4  # of the incubation curve; under noise, one
_MOST_DAILY_BINS = 20
_AMPLE_AXES = {1: 32, 2: 50}  # by version; they leave about nine bits an entry


def _leading(offsets: Floats, count: int) -> Floats:
    return np.asarray(np.linalg.eigh(offsets.T @ offsets)[1][:, ::-1][:, :count])


def _incubation_shapes(layout: Layout, expansion: Floats, leading: Floats, spare: int) -> Floats:
    """Beyond the family's own, the curve times powers of the log delay, which suit any family."""
    block = layout.blocks["incubation"]
    curve, logs = expansion[block.values], np.log(np.arange(layout.incubation_steps) + 1.0)
    logs = (logs - curve @ logs)[:, None] ** np.arange(spare + leading.shape[1] + 1)
    shapes = block.basis.T @ np.linalg.qr(np.sqrt(curve)[:, None] * logs)[0][:, 1:]
    rest = _leading((shapes - leading @ (leading.T @ shapes)).T, spare)
    return np.hstack([leading, rest])[:, : len(leading)]


def _directions(
    model: Model, expansion: Floats, offsets: Floats, blocks: Collection[str], spare: int, most: int
) -> Iterator[Floats]:
    """Block by block, or a curve that nothing informs would crowd out one that is known well."""
    layout = model.layout
    for name, block in layout.blocks.items():
        own = offsets[:, block.coordinates]
        if name not in blocks or np.ptp(own, axis=0).max() < 1e-9:
            continue
        free = sum(key.rpartition(".")[0] == block.quantity.name for key in model.parameters)
        if name == "incubation":
            found = _incubation_shapes(layout, expansion, _leading(own, free), spare)
        else:
            found = _leading(own, min(free + 1, most))
        yield np.eye(layout.dimension)[:, block.coordinates] @ found


def is_spare(axes: Floats) -> np.ndarray:
    """Whether the posterior hardly varied along each, so that it was given the least length."""
    return np.asarray(np.sum(axes**2, axis=0) < 1.001 * _LEAST_VARIANCE)


def _without_noise(offsets: Floats, hidden: Floats) -> Floats:
    """The draws, drawn in by the curvature that noise hid.

    Axes as long as a noisy posterior is wide would clip most snapshots, and the step overshoot.
    """
    offsets = offsets - offsets.mean(axis=0)
    seen, sizes, _ = np.linalg.svd(offsets @ hidden.T, full_matrices=False)
    shrunk = 1 - 1 / np.sqrt(1 + sizes**2 / len(offsets))
    return np.asarray(offsets - seen * shrunk @ (seen.T @ offsets))


def _axes_of(
    model: Model,
    expansion: Floats,
    draws: Floats,
    infections: float,
    blocks: Collection[str],
    noisy: bool,
    hidden: Floats | None,
    room: int,
    ample: int,
) -> tuple[Floats, Floats, Floats]:
    layout = model.layout
    offsets = layout.coordinates(draws) - layout.coordinates(expansion)
    for most in range(6, 0, -1):
        found = _directions(model, expansion, offsets, blocks, 1 if noisy else _SPARE_SHAPES, most)
        basis = np.hstack([np.empty((layout.dimension, 0)), *found])
        if basis.shape[1] <= (room if most <= 3 else ample):
            break
    if basis.shape[1] > room:
        raise ModelError(f"these curves need {basis.shape[1] - room} more axes than a snapshot has")
    if not basis.shape[1]:
        return basis, np.empty(0), np.empty(0)
    if hidden is not None:
        offsets = _without_noise(offsets, hidden)
    along = (offsets - offsets.mean(axis=0)) @ basis * np.sqrt(max(infections, 1) / len(draws))
    covariance, axes, limits = along.T @ along, [], []
    # The median's axis is its covariance with the curves, so no other axis's gradient moves it.
    patterns = incubation_patterns(layout.split(draws)["incubation"])[:2] / np.sqrt(len(draws))
    *leading, spare = _WITH_NOISE if noisy else (_MEDIAN, _SPREAD, _SPARE)
    for pattern, limit in zip(patterns, leading, strict=True):
        if "incubation" in blocks and pattern.any():
            axes.append(pattern @ along)
            limits.append(limit)
    variances, directions = np.linalg.eigh(covariance)
    floored = directions * np.maximum(variances, _LEAST_VARIANCE) @ directions.T
    first = np.reshape(axes, (-1, len(covariance))).T
    others = np.linalg.svd(np.linalg.solve(floored, first))[0][:, len(axes) :]
    variances, directions = np.linalg.eigh(others.T @ (covariance - first @ first.T) @ others)
    rest = others @ directions * np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    first = first * np.sqrt(np.maximum(_LEAST_VARIANCE / np.sum(first**2, axis=0), 1))
    share = np.sqrt(np.clip(variances / _LEAST_VARIANCE, 0, 1))[:, None]
    rarity = np.sqrt(np.maximum(np.linalg.norm(first, axis=0) / _DATED_LENGTH, 1))[:, None]
    tight = np.minimum(np.reshape(limits, (-1, 2)) * rarity, _OTHER)
    both = np.vstack([tight, np.maximum(share * _OTHER, spare)])
    ease = 1 if noisy else np.clip(np.sqrt(_SMALL_POOL / max(infections, 1)), 1, _MOST_EASE)
    both = np.minimum(both * ease, np.maximum(both, _OTHER))
    return basis @ np.hstack([first, rest]), both[:, 0], both[:, 1]


def axes_for(
    model: Model,
    expansion: Floats,
    draws: Floats,
    infections: float,
    blocks: Collection[str],
    noisy: bool,
    hidden: Floats | None = None,
    version: int = 1,
) -> tuple[Floats, Floats, Floats]:
    """The axes, their limits on the gradient, and the roots of those on the curvature.

    Released phones invert the rows that they know, so no axis mixes those with later blocks.
    """
    known = {*blocks} & {
        name for name, _ in legacy.schema(model.layout, legacy.LAST_VERSION).blocks
    }
    axes_of = partial(_axes_of, model, expansion, draws, infections, noisy=noisy, hidden=hidden)
    room, ample = MOST_AXES[version], _AMPLE_AXES[version]
    later = axes_of({*blocks} - known, room=room, ample=ample)
    first = axes_of(known, room=room - len(later[1]), ample=ample - len(later[1]))
    axes, gradient_limits, curvature_limits = map(np.hstack, zip(first, later, strict=True))
    if not len(gradient_limits):
        raise ModelError("a snapshot needs an axis, and all of these curves are fixed")
    return axes, gradient_limits, curvature_limits


def bin_edges(last_day: int, days: int) -> tuple[int, ...]:
    """A bin for each recent day, and wider ones further back."""
    if days <= MOST_BINS:
        return tuple(range(last_day + 1 - days, last_day + 2)) if days else ()
    older = np.linspace(_MOST_DAILY_BINS, days, MOST_BINS - _MOST_DAILY_BINS + 1).round()
    ages = {*range(_MOST_DAILY_BINS), *older.astype(int).tolist()}
    return tuple(sorted(last_day + 1 - age for age in ages))
