"""The exact likelihood to second order, as the messages that a study's phones send."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from epipool.exact.chances import Sparse, as_chances
from epipool.exact.evidence import Evidence
from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


def _senders(counts: Floats, size: int) -> Sparse:
    """`(senders, records)`: the cases in order, `size` of them to a sender."""
    ends = counts.cumsum()
    edges = np.union1d(np.arange(0, ends[-1], size), ends)
    places = (edges[:-1] // size).astype(np.int64), np.searchsorted(ends, edges[:-1], side="right")
    return sparse.csr_array((np.diff(edges), places), (places[0][-1] + 1, len(counts)))


def _in_roots(layout: Layout, roots: Floats) -> tuple[Floats, Floats]:
    """Each chance's first and second derivative in its root."""
    slope, bend = 2 * roots, np.full(len(roots), 2.0)
    for block in layout.blocks.values():
        if block.arcsine:
            double = 2 * roots[block.values]
            slope[block.values], bend[block.values] = np.sin(double), 2 * np.cos(double)
    at = layout.blocks["shedding_hazard"].values
    escape = np.exp(-(roots[at] ** 2))
    slope[at], bend[at] = slope[at] * escape, (2 - slope[at] ** 2) * escape
    return slope, bend


def messages(evidence: Evidence, values: Floats, cases_each: int = 1) -> Iterator[Likelihood]:
    """One for every `cases_each` cases, expanded at `values`."""
    layout, roots = evidence.layout, evidence.layout.roots(values)
    point, chances = layout.coordinates(values), as_chances(layout, layout.values(roots))
    basis = layout.projection / np.sum(layout.projection**2, axis=0)
    slope, bend = _in_roots(layout, roots)
    slopes = basis * slope[:, None]
    # The incubation curve is its roots squared, made up to a sum of one with the present curve.
    # That is quadratic, so weak evidence, which is linear in the curve, is described exactly.
    at = layout.blocks["incubation"].values
    slopes[at] -= np.outer(chances[at], slopes[at].sum(axis=0))
    slopes = np.pad(slopes, ((0, 1), (0, 0)))
    for rows, part in evidence.parts:
        counts = evidence.counts[rows]
        # Cases that are alike and send alone send the same message.
        repeats = counts if cases_each == 1 else np.ones_like(counts)
        senders = _senders(counts / repeats, cases_each)
        sizes, expanded = senders.sum(axis=1), part.expanded(chances, slopes, senders)
        for number, (value, gradient, hessian) in enumerate(expanded):
            bends = gradient[:-1] * bend
            bends[at] -= 2 * gradient[at] @ chances[at]
            hessian, cases = hessian + basis.T * bends @ basis, sizes[number]
            message = Likelihood.expanded(
                point, value, gradient @ slopes, hessian, phones=cases, infections=cases
            )
            yield from [message] * (int(repeats[number]) if cases_each == 1 else 1)
