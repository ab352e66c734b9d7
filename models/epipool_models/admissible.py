"""How far one message may move the posterior. Phones fit the bound, and the server enforces it.

To first order, adding a log-likelihood moves any posterior mean by their covariance, so a message
is measured on the published draws, in posterior SDs. The constants here were chosen against the
attacks in `benchmarks/poisoning.py`, and docs/threat-model.md lists the measures.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.limits import VERSION, tally_limits
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood, Stack
from epipool_models.quadratic.schema import Schema

_MEASURES = ("incubation", "shift", "curvature", "far", "distance", "gradient", "precision")

# Loosening the incubation period's posterior, or tying it to another, multiplies a later push.
_LEVERAGE = 2.0
# Where incubation is known loosely, a distant curve is only some tens of nats less likely, and a
# message that is mild nearby could raise it to the top. The limit grows as the variance falls.
_FAR_VARIANCE = 0.078**2
_FAR_POWER = 1.25  # above 1, to leave room for the rarest exactly dated cases
_FAR_STRETCHES = [0.3, 0.5, 0.7, 1.4, 2.0, 3.0, 4.5]
_FAR_WIDTHS = [0.15, 0.3, 0.6, 1.0]
# The largest of a thousand squared normal draws is seldom above this.
_NORMAL_TAIL = 16.0
# Room for rounding, and for arithmetic that differs between a phone and the server.
_MARGIN = 0.99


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
    """The limits that a publication states, with what is needed to measure a message by them."""

    limits: Mapping[str, float]
    centre: Floats  # (coordinates,): the posterior mean
    root: Floats  # (coordinates, coordinates): `root @ root.T` is the covariance, with tails
    median: Floats  # (coordinates,): the median's correlation with each column of `root`
    on_gradient: Floats  # (patterns, coordinates)
    on_precision: Floats  # (patterns, coordinates**2)
    far: Floats  # (curves, incubation's coordinates): offsets from the centre
    far_weight: float
    far_from: int = 0  # the first of those coordinates
    schema: Schema = field(default_factory=Schema)  # of the coordinates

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
        stretched = offsets * _tail_factors(layout, offsets) ** limits["tail_power"]
        variances, directions = np.linalg.eigh(stretched.T @ stretched / count)
        # Directions with no spread beyond rounding are given that much.
        spreads = np.sqrt(np.maximum(variances, 1e-14 * variances[-1] + 1e-300))
        patterns = incubation_patterns(layout.split(draws)["incubation"])
        # The spread itself has heavy honest tails, and is left to the limit on any shift.
        weights = np.delete(patterns, 1, axis=0) * np.c_[[1.0, *[_LEVERAGE] * 3]] / count
        variance = offsets[:, layout.blocks["incubation"].coordinates].var(0).sum()
        return cls(
            {**tally_limits(), **limits},  # earlier releases stated fewer
            centre,
            root=directions * spreads,
            median=patterns[0] @ stretched @ directions / (count * spreads),
            on_gradient=weights @ offsets,
            on_precision=np.array([(offsets.T * row @ offsets).ravel() / -2 for row in weights]),
            far=_far_offsets(layout, draws),
            far_weight=min(float(variance) / _FAR_VARIANCE, 1.0) ** _FAR_POWER,
            far_from=layout.blocks["incubation"].coordinates.start,
            schema=layout.schema,
        )

    @property
    def _measures(self) -> tuple[str, ...]:
        return (*_MEASURES, *self.schema.tallies, "daily")

    def _sizes(self, changes: Sequence[Likelihood]) -> Floats:
        """`(changes, measures)`. All are norms, so a message and its withdrawal are alike."""
        count, stack = len(changes), Stack.of(changes, self.schema)
        precision, flat = stack.precision, stack.precision.reshape(count, -1)
        gradient = stack.linear - precision @ self.centre
        curvature = self.root.T @ precision @ self.root
        covariances = gradient @ self.on_gradient.T + flat @ self.on_precision.T
        near = slice(self.far_from, self.far_from + self.far.shape[1])
        halfway = gradient[:, None, near] - self.far @ precision[:, near, near] / 2
        return np.column_stack(
            [
                np.hypot(_norms(covariances), _LEVERAGE * _norms(curvature @ self.median)),
                _norms(gradient @ self.root),
                _norms(curvature.reshape(count, -1)),
                self.far_weight * np.abs(np.vecdot(self.far, halfway)).max(axis=1),
                np.abs(stack.extrapolation(self.centre)),
                _norms(gradient),
                _norms(flat),
                np.abs(stack.tallies),
                [change.daily.size for change in changes],
            ]
        )

    def measures(self, change: Likelihood) -> dict[str, float]:
        """The size of one message by each measure that has a limit."""
        return dict(zip(self._measures, self._sizes([change])[0].tolist(), strict=True))

    def excesses(self, changes: Sequence[Likelihood]) -> Floats:
        """The size of each as a multiple of the bound: up to 1 is admissible."""
        limits = [self.limits[name] for name in self._measures]
        return np.asarray((self._sizes(changes) / limits).max(axis=1))

    def excess(self, change: Likelihood) -> float:
        """As `excesses`, for one message."""
        return float(self.excesses([change])[0])

    def fit(self, change: Likelihood) -> Likelihood:
        """`change` itself if it is admissible, or else as much of it as is."""
        excess = self.excess(change)
        return change if excess <= _MARGIN else change.tempered(_MARGIN / excess)


def _norms(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))
