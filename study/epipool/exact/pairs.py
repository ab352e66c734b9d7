"""The likelihood of a transmission pair, given that one infected the other.

The infector is exposed, falls ill, and transmits at some lag since onset; then the infectee
incubates. A pair is a row of nine times: the infectee's as for a case, and the infector's windows.
"""

import math
from collections.abc import Iterator

import numpy as np

from epipool.exact.sparse_likelihood import Builder, SparseLikelihood
from epipool.exact.windows import OPEN, Ascertainment, overlap, width_of
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout


def _routes(
    builder: Builder, pair: Floats, layout: Layout, ascertainment: Ascertainment
) -> Iterator[list[int]]:
    """A product for each step of the infector's onset, and each lag since then."""
    step, delays = layout.step, np.arange(layout.incubation_steps)
    lags = layout.shedding.lags.astype(int)
    windows = np.delete(pair, 4).reshape(4, 2)
    first = math.floor(pair[7] / step - 0.5) - max(delays[-1], -lags[0])
    steps = math.ceil(pair[8] / step + 0.5) + max(lags[-1], 0) + len(delays) - first
    infected, ill, source_exposed, source_ill = (
        overlap(start, end, first, steps, step) for start, end in windows
    )
    source_exposed *= ascertainment.tilt((first + np.arange(steps)) * step)
    ill /= width_of(windows[1], step)
    source_ill *= step / width_of(windows[3], step)
    for onset in np.flatnonzero(source_ill).tolist():
        source = source_ill[onset] * source_exposed[onset - delays]
        for index, lag in enumerate(lags.tolist()):
            before, after = source * (delays + lag > 0), ill[onset + lag + delays]
            if infected[onset + lag] and before.any() and after.any():
                yield [
                    builder.incubation(before, of_infector=True),
                    builder.chance("shedding_hazard", index),
                    builder.incubation(after * infected[onset + lag]),
                ]


def _any_pair(
    builder: Builder, layout: Layout, back: Ascertainment, on: Ascertainment
) -> Iterator[list[int]]:
    """`back` tilts the infector's incubation period, and `on` the serial interval."""
    delays = np.arange(layout.incubation_steps) * layout.step
    for index, lag in enumerate((layout.shedding.lags * layout.step).tolist()):
        yield [
            builder.incubation(back.tilt(-delays) * (delays + lag > 0), of_infector=True),
            builder.chance("shedding_hazard", index),
            builder.incubation(on.tilt(-delays - lag)),
        ]


def transmissions(pairs: Floats, layout: Layout, ascertainment: Ascertainment) -> SparseLikelihood:
    builder, flat = Builder(layout), Ascertainment()
    by_infectee = ascertainment.found_by == "onset"
    followed = builder.total(_any_pair(builder, layout, flat, flat))
    found = builder.total(
        _any_pair(builder, layout, ascertainment, ascertainment if by_infectee else flat)
    )
    for pair in pairs:
        selection = found if by_infectee or pair[5] == -np.inf else followed
        if pair[4] < np.inf and not by_infectee:
            in_time = np.array([*OPEN, -np.inf, pair[4], *pair[4:]])
            selection = builder.total(_routes(builder, in_time, layout, ascertainment))
        builder.record(builder.total(_routes(builder, pair, layout, ascertainment)), selection)
    return builder.build()
