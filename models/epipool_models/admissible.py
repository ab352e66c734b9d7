"""How far one message may move the posterior. Phones fit the bound, and the server enforces it.

To first order, adding a log-likelihood moves any posterior mean by their covariance, so a message
is measured on the published draws, in posterior SDs. One honest case counts for about
`1 / sqrt(cases)` of an SD, and the limits shrink in step. docs/threat-model.md lists them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.likelihood import TALLIES, Likelihood
from epipool_models.publication import Publication

VERSION = 1

# Multiples of one case's weight, set above all but one honest message in 1,000 in a simulated town.
_RELATIVE = {"incubation": 12.0, "shift": 28.0, "curvature": 12.0}
# In coordinates, for what this family cannot see but a later one might.
_ABSOLUTE = {"gradient": 100.0, "precision": 5000.0}
_TALLIES = {"phones": 2.0, "infections": 2.0, "contact_weight": 2e4, "unmatched_weight": 2e4}
_OTHER_TALLY = 100.0

# A pool this small still jumps from round to round, and its phones' corrections are large.
_SMALL_POOL = 1000
_HEAVIEST_CASE = 0.5
# Loosening the incubation period's posterior, or tying it to another, multiplies a later push.
_LEVERAGE = 2.0
# Room for rounding, and for arithmetic that differs between a phone and the server.
_MARGIN = 0.99


def state_bound(phones: float, infections: float, multiple: float = 1.0) -> dict[str, float]:
    """The value of `limits["bound"]` for a pool with this much evidence."""
    small = 1 + (_SMALL_POOL / max(phones, 1)) ** 2
    one_case = min(small / math.sqrt(max(infections, 1)), _HEAVIEST_CASE)
    limits = {name: limit * one_case for name, limit in _RELATIVE.items()} | _ABSOLUTE
    stated = {name: float(f"{limit * multiple:.3g}") for name, limit in limits.items()}
    tallies = {name: _TALLIES.get(name, _OTHER_TALLY) for name in TALLIES}
    return {"version": VERSION, **stated, **tallies}


def _incubation_patterns(incubation: Floats) -> Floats:
    """Orthonormal over the draws: the median, the spread, and their three products. `(5, draws)`."""
    steps = np.arange(incubation.shape[1])
    median = np.array([np.interp(0.5, cdf, steps) for cdf in incubation.cumsum(axis=1)])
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


@dataclass(frozen=True, eq=False)
class Bound:
    limits: Mapping[str, float]
    centre: Floats  # (coordinates,): the posterior mean
    root: Floats  # (coordinates, coordinates): `root @ root.T` is the posterior covariance
    median: Floats  # (coordinates,): the median's correlation with each column of `root`
    on_gradient: Floats  # (patterns, coordinates)
    on_precision: Floats  # (patterns, coordinates**2)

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
        standard, spreads, directions = np.linalg.svd(offsets, full_matrices=False)
        patterns = _incubation_patterns(layout.split(draws)["incubation"])
        # The spread itself has heavy honest tails, and is left to the limit on any shift.
        weights = np.delete(patterns, 1, axis=0) * np.c_[[1.0, *[_LEVERAGE] * 3]] / count
        return cls(
            limits,
            centre,
            root=directions.T * spreads / math.sqrt(count),
            median=patterns[0] @ standard / math.sqrt(count),
            on_gradient=weights @ offsets,
            on_precision=np.array([(offsets.T * row @ offsets).ravel() / -2 for row in weights]),
        )

    def measures(self, change: Likelihood) -> dict[str, float]:
        """Each thing that is limited. All are norms, so a message and its withdrawal are alike."""
        change = change.widened(len(self.centre))
        precision = change.precision
        gradient = change.linear - precision @ self.centre
        curvature = self.root.T @ precision @ self.root
        covariances = self.on_gradient @ gradient + self.on_precision @ precision.ravel()
        return {
            "incubation": math.hypot(
                *covariances.tolist(), _LEVERAGE * _norm(curvature @ self.median)
            ),
            "shift": _norm(gradient @ self.root),
            "curvature": _norm(curvature),
            "gradient": _norm(gradient),
            "precision": _norm(precision),
            **{name: abs(change.tally(name)) for name in TALLIES},
        }

    def excess(self, change: Likelihood) -> float:
        """The size of `change` as a multiple of the bound: up to 1 is admissible."""
        return max(size / self.limits[name] for name, size in self.measures(change).items())

    def fit(self, change: Likelihood) -> Likelihood:
        """`change` itself if it is admissible, or else as much of it as is."""
        excess = self.excess(change)
        return change if excess <= _MARGIN else change.tempered(_MARGIN / excess)


def _norm(array: Floats) -> float:
    return math.sqrt(np.vdot(array, array))
