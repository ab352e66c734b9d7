"""An epoch's projection: how a likelihood becomes a short vector of bounded integers, and back.

The vector is the gradient along the projection's axes, the curvature between them, the tallies, the
tallies by date in bins, and what clipping took from the gradient. Each is a share of its own limit.
"""

import base64
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.private.fields import FIELD64, Field
from epipool_models.private.prio3 import PRIVATE_USE, SumVec
from epipool_models.protocol import legacy
from epipool_models.quadratic.daily import DAILY, NO_DAYS, Daily
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_models.quadratic.schema import Schema

NAME_BYTES = 16
_LEAST_BITS, MOST_BITS, MOST_BINS = 6, 14, 40
# By version: the axes, and the bits of all a snapshot's entries together. The second has room for
# people's habits, and released phones cannot send it.
MOST_AXES, TOTAL_BITS = {1: 39, 2: 64}, {1: 6300, 2: 15_000}
PROOFS = 3  # the least that the draft allows in Field64

_GADGET_CALLS = 63
# Released phones fix the length of a snapshot. The number of phones is that of the reports.
TALLIES = legacy.TALLIES[2][1:]
_TALLY_LIMITS = {name: 2000.0 if "weight" in name else 2.0 for name in TALLIES}
_DAILY_LIMITS = (8.0, 1.0, 1.0)  # "followed" fills every bin, and must not use up the norm
_MOST_CLIPPED = 2.0  # times the limit


def _text(array: Floats) -> str:
    return base64.b64encode(array.astype("<f4").tobytes()).decode()


def _array(text: str) -> Floats:
    array = np.frombuffer(base64.b64decode(text), "<f4").astype(float)
    if not np.isfinite(array).all():
        raise ValueError("its numbers are not finite")
    return array


@dataclass(frozen=True, eq=False)
class Projection:
    """point, axes: in coordinates; the axes are `(coordinates, axes)`.
    gradient_limits: along each axis. A curvature's limit is a product of two `curvature_limits`.
    edges: the first day of each bin, and the day after the last.
    from_day: phones send on or after it.
    noise: the SD that each aggregator adds to the gradient, the curvature and the tallies, as a
        multiple of an entry's limit. Each of the three is then clipped to a norm of one such limit.
    schema: names the coordinates.
    later: how many of them, at the end, travel apart, as released phones do not know them.
    """

    pool: str
    epoch: int
    point: Floats
    axes: Floats
    gradient_limits: Floats
    curvature_limits: Floats
    edges: tuple[int, ...] = ()
    from_day: int = 0
    min_batch: int = 1
    noise: tuple[float, ...] = ()
    schema: Schema = field(default_factory=Schema)
    later: int = 0
    version: int = 1

    def _first_members(self) -> dict[str, Any]:
        """Those that every release reads."""
        known = len(self.point) - self.later
        return {
            "version": self.version,
            "pool": self.pool,
            "epoch": self.epoch,
            "point": _text(self.point[:known]),
            "axes": _text(self.axes[:known]),
            "slope_limits": _text(self.gradient_limits),
            "bend_limits": _text(self.curvature_limits),
            "edges": [*self.edges],
            "from_day": self.from_day,
            "min_batch": self.min_batch,
            "noise": [*self.noise],
        }

    def to_json(self) -> dict[str, Any]:
        later = slice(len(self.point) - self.later, None)
        return self._first_members() | {
            "schema": self.schema.to_json(),
            "later_point": _text(self.point[later]),
            "later_axes": _text(self.axes[later]),
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any], layout: Layout | None = None) -> "Projection":
        """`layout` is the pool's, and names the coordinates if the second release wrote it."""
        try:
            if (version := document["version"]) not in MOST_AXES:
                raise ValueError(f"this release reads versions 1 and 2, not {version}")
            later = {name: _array(document.get(f"later_{name}", "")) for name in ("point", "axes")}
            point, axes = (np.append(_array(document[name]), later[name]) for name in later)
            schema, limits = Schema(), _array(document["slope_limits"])
            if "schema" in document:
                schema = Schema.from_json(document["schema"])
            elif layout:
                schema = legacy.schema_of_size(layout, len(point))
            projection = cls(
                str(document["pool"]),
                int(document["epoch"]),
                point,
                axes.reshape(len(point), len(limits)),
                limits,
                _array(document["bend_limits"]),
                tuple(map(int, document["edges"])),
                int(document["from_day"]),
                int(document["min_batch"]),
                tuple(map(float, document["noise"])),
                Schema(blocks=schema.blocks),
                len(later["point"]),
                int(version),
            )
            projection._check()
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise FormatError(f"not an epoch's projection: {error}") from None
        return projection

    def _check(self) -> None:
        widths, limits = np.diff(self.edges), np.append(self.gradient_limits, self.curvature_limits)
        if not (
            len(self.gradient_limits) == len(self.curvature_limits) <= MOST_AXES[self.version]
            and len(self.limits) * _LEAST_BITS <= TOTAL_BITS[self.version]
            and 0 <= self.epoch < 2**32
            and np.all(limits > 0)
            and len(widths) <= MOST_BINS
            and np.all((widths > 0) & (widths < 1000))
            and len(self.noise) in (0, 3)
            and all(0 < each < 1e6 for each in self.noise)
        ):
            raise ValueError("its numbers are out of range")

    @cached_property
    def name(self) -> bytes:
        """A report is bound to it, so neither aggregator can change the noise or the minimum."""
        text = json.dumps(self._first_members(), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).digest()[:NAME_BYTES]

    @cached_property
    def _upper(self) -> Any:
        return np.triu_indices(len(self.gradient_limits))

    @cached_property
    def limits(self) -> Floats:
        bins, curvature = (
            len(self.edges[1:]),
            np.outer(self.curvature_limits, self.curvature_limits),
        )
        parts = [self.gradient_limits, curvature[self._upper], [*_TALLY_LIMITS.values()]]
        return np.concatenate(
            [*parts, np.tile(_DAILY_LIMITS, bins), _MOST_CLIPPED * self.gradient_limits]
        )

    @cached_property
    def groups(self) -> list[slice]:
        """The gradient, the curvature and the tallies."""
        axes = len(self.gradient_limits)
        ends = [0, axes, axes * (axes + 3) // 2, len(self.limits)]
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def unit(self) -> int:
        """An entry at its limit, as an integer. Entries travel with this added."""
        return int(2 ** (min(TOTAL_BITS[self.version] // len(self.limits), MOST_BITS) - 1) - 1)

    @property
    def cost(self) -> float:
        """Rho, of zero-concentrated privacy: a snapshot against zeros, under one aggregator."""
        return sum(1 / (2 * each**2) for each in self.noise) if self.noise else math.inf

    def vdaf(self, prime_field: Field = FIELD64) -> SumVec:
        length, largest = len(self.limits), 2 * self.unit
        chunk = -(-length * largest.bit_length() // _GADGET_CALLS)
        return SumVec(prime_field, length, largest, chunk, PROOFS, algorithm=PRIVATE_USE)

    def measured(self, likelihood: Likelihood, layout: Layout, expansion: Floats) -> Floats:
        """Its entries, as shares of their limits.

        Blocks that the layout has gained since are held at `expansion`, which is in values.
        """
        size, schema = len(self.point), self.schema.union(layout.schema)
        likelihood, point = likelihood.placed(schema), layout.coordinates(expansion)
        point = np.append(self.point, layout.schema.moved(point, schema)[size:])
        precision = likelihood.precision[:size]
        gradient = likelihood.linear[:size] - precision @ point
        curvature = self.axes.T @ precision[:, :size] @ self.axes
        parts = [
            gradient @ self.axes,
            curvature[self._upper],
            [*map(likelihood.tally, _TALLY_LIMITS)],
        ]
        if self.edges:
            daily = likelihood.daily.within(range(self.edges[0], self.edges[-1]))
            starts = np.subtract(self.edges[:-1], self.edges[0])
            binned = np.add.reduceat(np.column_stack([*map(daily.tally, DAILY)]), starts)
            binned[:, 0] /= np.diff(self.edges)
            parts.append(binned.ravel())
        clipped = parts[0] - np.clip(parts[0], -self.gradient_limits, self.gradient_limits)
        return np.asarray(np.concatenate([*parts, clipped * (not self.noise)]) / self.limits)

    def snapshot(self, measured: Floats, rng: np.random.Generator) -> np.ndarray:
        """Clipped, and rounded up or down by chance, so that small entries add up without bias."""
        scaled = np.clip(measured, -1, 1) * self.unit
        for group in self.groups if self.noise else ():
            room = self.unit - math.sqrt(group.stop - group.start)  # rounding may add that much
            norm = np.linalg.norm(scaled[..., group], axis=-1, keepdims=True)
            scaled[..., group] *= room / np.maximum(norm, room)
        return np.asarray(np.floor(scaled + rng.random(scaled.shape)), dtype=np.int64)

    def parts(self, total: np.ndarray) -> tuple[Floats, Floats, Floats]:
        """The gradient, the curvature and the tallies, from a snapshot or a sum of them."""
        real = total * self.limits / self.unit
        gradient, upper, tallies = (real[group] for group in self.groups)
        curvature = np.zeros((len(gradient), len(gradient)))
        curvature[self._upper] = curvature.T[self._upper] = upper
        return gradient, curvature, tallies[: len(tallies) - len(gradient)]

    def clipped(self, total: np.ndarray) -> Floats:
        """What clipping took from the gradient. Under noise it is not sent."""
        return np.asarray(
            (total * self.limits / self.unit)[len(total) - len(self.gradient_limits) :]
        )

    @cached_property
    def _dual(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.axes), dtype=float)

    def likelihood(
        self, gradient: Floats, curvature: Floats, tallies: Floats, phones: int
    ) -> Likelihood:
        """It is flat across the axes, and has no constant."""
        dual, named = self._dual, dict(zip(_TALLY_LIMITS, tallies, strict=False))
        named["habit_infections"] = named["infections"]  # a snapshot does not tell its release
        found = Likelihood.expanded(
            self.schema,
            self.point,
            0.0,
            gradient @ dual,
            -dual.T @ curvature @ dual,
            phones=phones,
            **named,
        )
        if not self.edges:
            return found.dated(NO_DAYS)
        binned, widths = (
            tallies[len(_TALLY_LIMITS) :].reshape(-1, len(DAILY)).copy(),
            np.diff(self.edges),
        )
        binned[:, 1:] /= widths[:, None]
        return found.dated(Daily.of(self.edges[0], np.repeat(binned, widths, axis=0)))
