"""How far one message may move the posterior. Phones fit the bound, and the server enforces it.

To first order, adding a log-likelihood moves any posterior mean by their covariance, so a message
is measured on the published draws, in posterior SDs. One honest case counts for about
`1 / sqrt(cases)` of an SD, and the limits shrink in step. docs/threat-model.md lists them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import ROUTES, TALLIES, Likelihood, Stack

VERSION = 1

_MEASURES = (
    "incubation",
    "shift",
    "curvature",
    "far",
    "distance",
    "gradient",
    "precision",
    *TALLIES,
    "daily",
)

# Multiples of one case's weight, set above all but one honest message in 1,000 in a simulated town.
_RELATIVE = {"incubation": 8.0, "shift": 18.0, "curvature": 6.0}
# In coordinates, for what this family cannot see but a later one might.
_ABSOLUTE = {"gradient": 100.0, "precision": 5000.0}
_TALLIES = {
    **dict.fromkeys(["phones", "infections", "looped_infections", "daily"], 2.0),
    **{f"{route}_infections": 2.0 for route in ROUTES},
    **dict.fromkeys(["contact_weight", "unmatched_weight"], 2e4),
}
_OTHER_TALLY = 100.0
# Squared standard errors. Unbounded, one message could keep every later round from settling.
_DISTANCE = 4.0

# A pool this small still jumps from round to round, and its phones' corrections are large.
_SMALL_POOL = 1000
# Someone swabbed ten times can say more than the whole of a broad prior.
_HEAVIEST_CASE = 2.0
# Loosening the incubation period's posterior, or tying it to another, multiplies a later push.
_LEVERAGE = 2.0
# Where incubation is known loosely, a distant curve is only some tens of nats less likely, and a
# message that is mild nearby could raise it to the top. The limit grows as the variance falls.
_FAR_NATS = 8.0
_FAR_VARIANCE = 0.078**2
_FAR_POWER = 1.25  # above 1, to leave room for the rarest exactly dated cases
_FAR_STRETCHES = [0.3, 0.5, 0.7, 1.4, 2.0, 3.0, 4.5]
_FAR_WIDTHS = [0.15, 0.3, 0.6, 1.0]
# The largest of a thousand squared normal draws is seldom above this.
_NORMAL_TAIL = 16.0
# Room for rounding, and for arithmetic that differs between a phone and the server.
_MARGIN = 0.99


def state_bound(phones: float, infections: float, multiple: float = 1.0) -> dict[str, float]:
    """The value of `limits["bound"]` for a pool with this much evidence."""
    small = 1 + (_SMALL_POOL / max(phones, 1)) ** 2
    one_case = min(small / math.sqrt(max(infections, 1)), _HEAVIEST_CASE)
    limits = {name: limit * one_case for name, limit in _RELATIVE.items()} | _ABSOLUTE
    limits |= {"far": _FAR_NATS * small**2, "distance": _DISTANCE * small}
    stated = {name: float(f"{limit * multiple:.3g}") for name, limit in limits.items()}
    tallies = {name: _TALLIES.get(name, _OTHER_TALLY) for name in (*TALLIES, "daily")}
    return {"version": VERSION, **stated, **tallies, "tail_power": round(1 / small, 3)}


def incubation_patterns(incubation: Floats) -> Floats:
    """The median, the spread and their three products, made orthonormal. `(5, draws)`."""
    steps = np.arange(incubation.shape[1])
    # The whole steps below one half, and the share of the next: as interpolating each CDF would.
    after = incubation.cumsum(axis=1)[:, :-1]
    median = np.clip((0.5 - after) / np.maximum(incubation[:, 1:], 1e-300), 0, 1).sum(axis=1)
    spread = np.sqrt(np.maximum(incubation @ steps**2 - (incubation @ steps) ** 2, 0))
    found = [np.ones(len(incubation))]

    def add(pattern: Floats) -> Floats:
        for earlier in found:
            pattern = pattern - earlier * np.mean(earlier * pattern)
        # A fixed incubation period has nothing to guard.
        found.append(pattern / pattern.std() if pattern.std() > 1e-9 else 0 * pattern)
        return found[-1]

    median, spread = add(median), add(spread)
    for product in (median**2, median * spread, spread**2):
        add(product)
    return np.array(found[1:])


def _far_offsets(layout: Layout, draws: Floats) -> Floats:
    """From the posterior's coordinates to those of other incubation curves, early and late."""
    block, steps = layout.blocks["incubation"], np.arange(layout.incubation_steps) + 0.5
    incubation = draws[:, block.values]
    distances = np.log(steps / (incubation.mean(axis=0) @ steps) / np.c_[_FAR_STRETCHES])
    curves = np.vstack([-((distances / width) ** 2) / 2 for width in _FAR_WIDTHS]) - np.log(steps)
    curves = np.exp(curves - curves.max(axis=1, keepdims=True))
    roots = block.root(curves / curves.sum(axis=1, keepdims=True))
    return np.asarray((roots - block.root(incubation).mean(axis=0)) @ block.basis)


def _tail_factors(layout: Layout, offsets: Floats) -> Floats:
    """For each coordinate, 1 if its block's draws look normal, and more if they have a long tail.

    A rate that is known only to within a factor runs away under a push that its SD calls small.
    """
    factors = np.ones(layout.dimension)
    for block in layout.blocks.values():
        squares = np.sum(offsets[:, block.coordinates] ** 2, axis=1)
        factors[block.coordinates] = max(
            squares.max() / (_NORMAL_TAIL * squares.mean() + 1e-300), 1
        )
    return factors


@dataclass(frozen=True, eq=False)
class Bound:
    limits: Mapping[str, float]
    centre: Floats  # (coordinates,): the posterior mean
    root: Floats  # (coordinates, coordinates): `root @ root.T` is the covariance, with tails
    median: Floats  # (coordinates,): the median's correlation with each column of `root`
    on_gradient: Floats  # (patterns, coordinates)
    on_precision: Floats  # (patterns, coordinates**2)
    far: Floats  # (curves, incubation's coordinates): offsets from the centre
    far_weight: float
    far_from: int = 0  # the first of those coordinates

    @classmethod
    def of(cls, publication: Publication, draws: Floats) -> "Bound | None":
        """The bound that `publication` states, if any. `draws` are from its `read_draws`."""
        limits = publication.limits.get("bound")
        if not limits:
            return None
        if limits.get("version") != VERSION:
            raise FormatError(f"this release reads bounds of version {VERSION}, got {limits}")
        layout, count = publication.layout, len(draws)
        coordinates = layout.coordinates(draws)
        centre = coordinates.mean(axis=0)
        offsets = coordinates - centre
        reach = offsets * _tail_factors(layout, offsets) ** limits["tail_power"]
        variances, directions = np.linalg.eigh(reach.T @ reach / count)
        # Directions with no spread beyond rounding are given that much.
        spreads = np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-300))
        patterns = incubation_patterns(layout.split(draws)["incubation"])
        # The spread itself has heavy honest tails, and is left to the limit on any shift.
        weights = np.delete(patterns, 1, axis=0) * np.c_[[1.0, *[_LEVERAGE] * 3]] / count
        variance = offsets[:, layout.blocks["incubation"].coordinates].var(0).sum()
        return cls(
            {**_TALLIES, **limits},  # the first release stated fewer
            centre,
            root=directions * spreads,
            median=patterns[0] @ reach @ directions / (count * spreads),
            on_gradient=weights @ offsets,
            on_precision=np.array([(offsets.T * row @ offsets).ravel() / -2 for row in weights]),
            far=_far_offsets(layout, draws),
            far_weight=min(float(variance) / _FAR_VARIANCE, 1.0) ** _FAR_POWER,
            far_from=layout.blocks["incubation"].coordinates.start,
        )

    def _sizes(self, changes: Sequence[Likelihood]) -> Floats:
        """`(changes, _MEASURES)`. All are norms, so a message and its withdrawal are alike."""
        count, size = len(changes), len(self.centre)
        stack = Stack.of(changes, size)
        precision, flat = stack.precision, stack.precision.reshape(count, -1)
        gradient = stack.linear - precision @ self.centre
        curvature = self.root.T @ precision @ self.root
        covariances = gradient @ self.on_gradient.T + flat @ self.on_precision.T
        near = slice(self.far_from, self.far_from + self.far.shape[1])
        slopes = gradient[:, None, near] - self.far @ precision[:, near, near] / 2
        return np.column_stack(
            [
                np.hypot(_norms(covariances), _LEVERAGE * _norms(curvature @ self.median)),
                _norms(gradient @ self.root),
                _norms(curvature.reshape(count, -1)),
                self.far_weight * np.abs(np.vecdot(self.far, slopes)).max(axis=1),
                np.abs(stack.extrapolation(self.centre)),
                _norms(gradient),
                _norms(flat),
                np.abs(stack.tallies),
                [change.daily.size for change in changes],
            ]
        )

    def measures(self, change: Likelihood) -> dict[str, float]:
        return dict(zip(_MEASURES, self._sizes([change])[0].tolist(), strict=True))

    def excesses(self, changes: Sequence[Likelihood]) -> Floats:
        """The size of each as a multiple of the bound: up to 1 is admissible."""
        limits = [self.limits[name] for name in _MEASURES]
        return np.asarray((self._sizes(changes) / limits).max(axis=1))

    def excess(self, change: Likelihood) -> float:
        return float(self.excesses([change])[0])

    def fit(self, change: Likelihood) -> Likelihood:
        """`change` itself if it is admissible, or else as much of it as is."""
        excess = self.excess(change)
        return change if excess <= _MARGIN else change.tempered(_MARGIN / excess)


def _norms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))
