"""The random walk that ties one period's disease to the next (docs/method.md).

Given the sizes of its steps, the walk is linear and Gaussian in the curves' coordinates, so the
other periods integrate out exactly. A Gibbs sampler draws those sizes. What is left for each period
is a `Surface`, which the refit treats as it would a whole pool's.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.quadratic.schema import Places
from epipool_server.refit.periods import Evidence
from epipool_server.refit.surface import Surface
from epipool_server.refit.terms import QUADRATIC_ERROR, Terms, stepped

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel

# Judgements, checked by `python -m validation variants`.
# A step's size in prior SDs, and the Dirichlet prior on how often each group takes it.
_SIZES = np.array([0.0, 0.02, 0.06, 0.2, 0.6])
_PRIOR_COUNTS = np.array([20.0, 0.3, 0.2, 0.1, 0.1])
_IS_JUMP = _SIZES > 0.1
# A change shows over two periods or more, so this share of jumps go on into the next period.
_RAMP = 0.4
_SWEEPS, _WARM_UP, _THINNING = 120, 20, 2
_SPREAD = 0.5  # prior SDs round the present curves, over which the shapes of a step are taken
_OF_THE_START = ("seeding", "earlier_rate")
_OF_THE_DISEASE = ("incubation", "asymptomatic_share", "shedding", "sensitivity")


class Smoothed(NamedTuple):
    """surfaces: for each period, all the periods' evidence about its curves.
    jumps: for each boundary, the chance that the disease or its logging jumped.
    """

    surfaces: list[Surface]
    jumps: list[float]


def _steps(prepared: "PreparedModel", point: Floats) -> tuple[Floats, dict[str, Places]]:
    """`(coordinates, axes)` along which a step of one prior SD is standard normal, and each group's
    axes. Draws give them, so they take in the curvature of the families as well as their tangents.
    """
    layout, rng = prepared.model.layout, np.random.default_rng(0)
    near = prepared.curves.evaluate(point + _SPREAD * rng.standard_normal((400, len(point))))[1]
    centre = layout.coordinates(prepared.curves.values(point))
    near, far = (layout.coordinates(each) - centre for each in (near, prepared.prior.values[:400]))
    # A little of the whole prior lets the walk reach a period that was very different.
    covariance = (near.T @ near / _SPREAD**2 + 0.1 * far.T @ far) / 400
    axes, groups = [np.empty((layout.dimension, 0))], list[str]()
    for block in layout.blocks.values():
        at, name = block.coordinates, block.quantity.name
        sizes, directions = np.linalg.eigh(covariance[at, at])
        kept = sizes > max(1e-8 * sizes[-1], 1e-12)
        axes.append(np.eye(layout.dimension)[:, at] @ directions[:, kept] * np.sqrt(sizes[kept]))
        groups += [name if block.quantity.family else name.partition(".")[0]] * int(kept.sum())
    moving = (name for name in dict.fromkeys(groups) if name not in _OF_THE_START)
    return np.hstack(axes), {name: np.flatnonzero(np.array(groups) == name) for name in moving}


def _of_the_step(earlier: Floats, later: Floats) -> Floats:
    """The term for the step itself, from those for the curves on each side of it."""
    shared = earlier[:, :-1] @ np.linalg.inv(earlier[:, :-1] + later[:, :-1])
    gradient = shared @ (earlier[:, -1] + later[:, -1]) - earlier[:, -1]
    return np.column_stack([earlier[:, :-1] - shared @ earlier[:, :-1], gradient])


def _log_evidence(step: Floats, at: Places) -> Floats:
    """Of each size for the group with the axes `at`."""
    precisions, directions = np.linalg.eigh(step[np.ix_(at, at)])
    widening = 1 + np.outer(_SIZES**2, np.maximum(precisions, 0))
    fit = np.outer(_SIZES**2, (step[at, -1] @ directions) ** 2) / widening
    return np.asarray(np.sum(fit - np.log(widening), axis=1) / 2)


def _log_prior(sizes: np.ndarray, boundary: int) -> Floats:
    """Of each size at one boundary, given the group's others."""
    ramped = np.append(False, _IS_JUMP[sizes[:-1]])
    # A ramp's later steps say nothing of how often a change begins.
    counted = ~ramped & (abs(np.arange(len(sizes)) - boundary - 0.5) > 1)
    usual = _PRIOR_COUNTS + np.bincount(sizes[counted], minlength=len(_SIZES))
    usual /= usual.sum()
    after_a_jump = (1 - _RAMP) * usual + _RAMP * _IS_JUMP / _IS_JUMP.sum()
    chance = after_a_jump if ramped[boundary] else usual
    for following in sizes[boundary + 1 : boundary + 2]:
        chance = chance * np.where(_IS_JUMP, after_a_jump[following], usual[following])
    return np.asarray(np.log(chance))


def _from_later(terms: Sequence[Floats], variances: Floats) -> list[Floats]:
    """For each period, the term of itself and all later ones."""
    later = [terms[-1]]
    for term, variance in zip(terms[-2::-1], variances[::-1], strict=True):
        later.append(term + stepped(later[-1], variance))
    return later[::-1]


def _draw_sizes(
    terms: Sequence[Floats], groups: Mapping[str, Places], forced: Collection[int]
) -> Iterator[tuple[Floats, np.ndarray]]:
    """Gibbs draws of each boundary's variances, with whether each has a jump."""
    rng, boundaries = np.random.default_rng(0), len(terms) - 1
    terms = [*terms[:-1], terms[-1] + np.eye(*terms[-1].shape)]  # the prior, counted once
    sizes = np.zeros((len(groups), boundaries), dtype=int)
    variances = np.zeros((boundaries, len(terms[0])))
    telling = [name.startswith((*_OF_THE_DISEASE, "logging")) for name in groups]
    for sweep in range(_SWEEPS):
        earlier = terms[0]
        for boundary, later in enumerate(_from_later(terms, variances)[1:]):
            step = _of_the_step(earlier, later)
            for group, (name, at) in enumerate(groups.items()):
                variances[boundary, at] = 0
                odds = _log_evidence(stepped(step, variances[boundary]), at)
                odds += _log_prior(sizes[group], boundary) + rng.gumbel(size=len(_SIZES))
                known = boundary in forced and name.startswith(_OF_THE_DISEASE)
                sizes[group, boundary] = len(_SIZES) - 1 if known else odds.argmax()
                variances[boundary, at] = _SIZES[sizes[group, boundary]] ** 2
            earlier = terms[boundary + 1] + stepped(earlier, variances[boundary])
        if sweep >= _WARM_UP and sweep % _THINNING == 0:
            yield variances.copy(), np.asarray(_IS_JUMP[sizes[telling]].any(axis=0))


def _moments(terms: Sequence[Floats], draws: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each period's mean and covariance over those draws, under a unit prior of its own."""
    size = len(terms[0])
    means, squares = np.zeros((len(terms), size)), np.zeros((len(terms), size, size))
    for variances in draws:
        earlier = np.zeros_like(terms[0])
        for period, later in enumerate(_from_later(terms, variances)):
            covariance = np.linalg.inv((earlier + later)[:, :-1] + np.eye(size))
            means[period] += (mean := covariance @ (earlier + later)[:, -1])
            squares[period] += covariance + np.outer(mean, mean)
            if period < len(variances):
                earlier = stepped(earlier + terms[period], variances[period])
    means /= len(draws)
    return means, squares / len(draws) - means[:, None] * means[..., None]


def smooth(
    prepared: "PreparedModel",
    periods: Sequence[Evidence],
    point: Floats,
    declared: Collection[int] = (),
) -> Smoothed:
    """`point` is near the present mode. The disease is known to jump on the `declared` days."""
    centre = prepared.model.layout.coordinates(prepared.curves.values(point))
    axes, groups = _steps(prepared, point)
    evidence = Terms(periods, centre, axes)
    starts = np.array([each.start for each in periods[1:]])
    nearest = {int(np.abs(starts - day).argmin()) for day in declared if day <= starts[-1]}
    forced = nearest | {at + 1 for at in nearest}
    draws, jumps = zip(*_draw_sizes(evidence.for_steps(), groups, forced), strict=True)
    terms, dual = evidence.for_estimates(), evidence.dual
    offsets = _moments(terms, draws)[0] - evidence.latest
    terms = [*map(stepped, terms, (QUADRATIC_ERROR * offsets) ** 2 + 1e-12)]
    surfaces = []
    # The Gaussian with the mixture's moments, less the prior that stood in for the model's.
    for mean, covariance in zip(*_moments(terms, draws), strict=True):
        spreads, directions = np.linalg.eigh(covariance)
        precision = directions * np.maximum(1 / spreads - 1, 0) @ directions.T
        surfaces.append(
            Surface(centre, (precision @ mean + mean) @ dual, dual.T @ precision @ dual)
        )
    return Smoothed(surfaces, np.mean(jumps, axis=0).tolist())
