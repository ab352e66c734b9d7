"""An epoch's frame: how a likelihood becomes a short vector of bounded integers, and back.

The vector is the gradient along the frame's axes, the curvature between them, the tallies, the
tallies by date in bins, and what clipping took from the gradient. Each is a share of its own limit.
"""

import base64
import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.private.fields import FIELD64, Field
from epipool_models.private.prio3 import PRIVATE_USE, SumVec
from epipool_models.quadratic.daily import DAILY, NO_DAYS, Daily
from epipool_models.quadratic.likelihood import TALLIES, Likelihood

VERSION = 1
NAME_BYTES = 16
_LEAST_BITS, MOST_BITS = 6, 14
MOST_AXES, MOST_BINS = 39, 40
# Of all a snapshot's entries together. With its proofs, a report is then under 60 KB.
TOTAL_BITS = 6300
PROOFS = 3  # the least that the draft allows in Field64

_GADGET_CALLS = 63
# The number of phones is that of the reports.
_TALLY_LIMITS = {name: 2000.0 if "weight" in name else 2.0 for name in TALLIES[1:]}
_DAILY_LIMITS = (8.0, 1.0, 1.0)  # "followed" fills every bin, and must not use up the norm
_MOST_CLIPPED = 2.0  # times the limit
_ARRAYS = ("point", "axes", "slope_limits", "bend_limits")


@dataclass(frozen=True, eq=False)
class Frame:
    """point, axes: in coordinates; the axes are `(coordinates, axes)`.
    slope_limits: of the gradient along each axis. A curvature's is a product of two `bend_limits`.
    edges: the first day of each bin, and the day after the last.
    from_day: phones send on or after it.
    noise: the SD that each aggregator adds to the gradient, the curvature and the tallies, as a
        multiple of an entry's limit. Each of the three is then clipped to a norm of one such limit.
    """

    pool: str
    epoch: int
    point: Floats
    axes: Floats
    slope_limits: Floats
    bend_limits: Floats
    edges: tuple[int, ...] = ()
    from_day: int = 0
    min_batch: int = 1
    noise: tuple[float, ...] = ()

    def to_json(self) -> dict[str, Any]:
        document = {each.name: getattr(self, each.name) for each in fields(self)}
        for name in _ARRAYS:
            document[name] = base64.b64encode(document[name].astype("<f4").tobytes()).decode()
        return {**document, "edges": [*self.edges], "noise": [*self.noise], "version": VERSION}

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Frame":
        try:
            if document["version"] != VERSION:
                raise ValueError(f"this release reads version {VERSION}, not {document['version']}")
            arrays = [np.frombuffer(base64.b64decode(document[name]), "<f4") for name in _ARRAYS]
            if not all(np.isfinite(each).all() for each in arrays):
                raise ValueError("its numbers are not finite")
            point, axes, slopes, bends = (each.astype(float) for each in arrays)
            frame = cls(
                str(document["pool"]),
                int(document["epoch"]),
                point,
                axes.reshape(len(point), len(slopes)),
                slopes,
                bends,
                tuple(map(int, document["edges"])),
                int(document["from_day"]),
                int(document["min_batch"]),
                tuple(map(float, document["noise"])),
            )
            frame._check()
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise FormatError(f"not an epoch's frame: {error}") from None
        return frame

    def _check(self) -> None:
        widths, limits = np.diff(self.edges), np.append(self.slope_limits, self.bend_limits)
        if not (
            len(self.slope_limits) == len(self.bend_limits) <= MOST_AXES
            and len(self.limits) * _LEAST_BITS <= TOTAL_BITS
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
        text = json.dumps(self.to_json(), sort_keys=True, separators=(",", ":"))
        return hashlib.sha256(text.encode()).digest()[:NAME_BYTES]

    @cached_property
    def _upper(self) -> Any:
        return np.triu_indices(len(self.slope_limits))

    @cached_property
    def limits(self) -> Floats:
        bins, bends = len(self.edges[1:]), np.outer(self.bend_limits, self.bend_limits)
        parts = [self.slope_limits, bends[self._upper], [*_TALLY_LIMITS.values()]]
        return np.concatenate(
            [*parts, np.tile(_DAILY_LIMITS, bins), _MOST_CLIPPED * self.slope_limits]
        )

    @cached_property
    def groups(self) -> list[slice]:
        """The gradient, the curvature and the tallies."""
        axes = len(self.slope_limits)
        ends = [0, axes, axes * (axes + 3) // 2, len(self.limits)]
        return list(map(slice, ends, ends[1:]))

    @cached_property
    def unit(self) -> int:
        """An entry at its limit, as an integer. Entries travel with this added."""
        return int(2 ** (min(TOTAL_BITS // len(self.limits), MOST_BITS) - 1) - 1)

    @property
    def cost(self) -> float:
        """Rho, of zero-concentrated privacy, for one snapshot against one aggregator's noise."""
        return sum(1 / (2 * each**2) for each in self.noise) if self.noise else math.inf

    def vdaf(self, field: Field = FIELD64) -> SumVec:
        length, largest = len(self.limits), 2 * self.unit
        chunk = -(-length * largest.bit_length() // _GADGET_CALLS)
        return SumVec(field, length, largest, chunk, PROOFS, algorithm=PRIVATE_USE)

    def measured(self, likelihood: Likelihood, expansion: Floats) -> Floats:
        """Its entries, as shares of their limits. `expansion` gives coordinates added since."""
        size, likelihood = len(self.point), likelihood.widened(len(expansion))
        precision = likelihood.precision[:size]
        gradient = likelihood.linear[:size] - precision @ np.append(self.point, expansion[size:])
        bends = self.axes.T @ precision[:, :size] @ self.axes
        parts = [gradient @ self.axes, bends[self._upper], [*map(likelihood.tally, _TALLY_LIMITS)]]
        if self.edges:
            daily = likelihood.daily.within(range(self.edges[0], self.edges[-1]))
            starts = np.subtract(self.edges[:-1], self.edges[0])
            binned = np.add.reduceat(np.column_stack([*map(daily.tally, DAILY)]), starts)
            binned[:, 0] /= np.diff(self.edges)
            parts.append(binned.ravel())
        clipped = parts[0] - np.clip(parts[0], -self.slope_limits, self.slope_limits)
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
        bends = np.zeros((len(gradient), len(gradient)))
        bends[self._upper] = bends.T[self._upper] = upper
        return gradient, bends, tallies[: len(tallies) - len(gradient)]

    def clipped(self, total: np.ndarray) -> Floats:
        """What clipping took from the gradient. Under noise it is not sent."""
        return np.asarray((total * self.limits / self.unit)[len(total) - len(self.slope_limits) :])

    @cached_property
    def _dual(self) -> Floats:
        return np.asarray(np.linalg.pinv(self.axes), dtype=float)

    def likelihood(
        self, gradient: Floats, bends: Floats, tallies: Floats, phones: int
    ) -> Likelihood:
        """It is flat across the axes, and has no constant."""
        dual, named = self._dual, dict(zip(_TALLY_LIMITS, tallies, strict=False))
        found = Likelihood.expanded(
            self.point, 0.0, gradient @ dual, -dual.T @ bends @ dual, phones=phones, **named
        )
        if not self.edges:
            return found.dated(NO_DAYS)
        binned, widths = tallies[len(named) :].reshape(-1, len(DAILY)).copy(), np.diff(self.edges)
        binned[:, 1:] /= widths[:, None]
        return found.dated(Daily.of(self.edges[0], np.repeat(binned, widths, axis=0)))
