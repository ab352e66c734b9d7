"""The exact likelihood to second order, as the messages that a study's phones send."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from epipool.exact.evidence import ExactLikelihood
from epipool.exact.sparse_likelihood import Sparse, as_chances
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
    derivative = np.where(layout.arcsine, np.sin(2 * roots), 2 * roots)
    second_derivative = np.where(layout.arcsine, 2 * np.cos(2 * roots), 2.0)
    at = layout.blocks["shedding_hazard"].values
    escape = np.exp(-(roots[at] ** 2))
    derivative[at], second_derivative[at] = (
        derivative[at] * escape,
        (2 - derivative[at] ** 2) * escape,
    )
    return derivative, second_derivative


def messages(
    evidence: ExactLikelihood, values: Floats, cases_each: int = 1
) -> Iterator[Likelihood]:
    """One for every `cases_each` cases, expanded at `values`."""
    layout, roots = evidence.layout, evidence.layout.roots(values)
    point, chances = layout.coordinates(values), as_chances(layout, layout.values(roots))
    basis = layout.projection / np.sum(layout.projection**2, axis=0)
    derivative, second_derivative = _in_roots(layout, roots)
    jacobian = basis * derivative[:, None]
    # The incubation curve is its roots squared, made up to a sum of one with the present curve.
    # That is quadratic, so weak evidence, which is linear in the curve, is described exactly.
    at = layout.blocks["incubation"].values
    jacobian[at] -= np.outer(chances[at], jacobian[at].sum(axis=0))
    jacobian = np.pad(jacobian, ((0, 1), (0, 0)))
    for rows, part in evidence.parts:
        counts = evidence.counts[rows]
        # Cases that are alike and send alone send the same message.
        repeats = counts if cases_each == 1 else np.ones_like(counts)
        senders = _senders(counts / repeats, cases_each)
        sizes, expanded = senders.sum(axis=1), part.expanded(chances, jacobian, senders)
        for number, (value, gradient, hessian) in enumerate(expanded):
            diagonal = gradient[:-1] * second_derivative
            diagonal[at] -= 2 * gradient[at] @ chances[at]
            hessian, cases = hessian + basis.T * diagonal @ basis, sizes[number]
            message = Likelihood.expanded(
                layout.schema,
                point,
                value,
                gradient @ jacobian,
                hessian,
                phones=cases,
                infections=cases,
            )
            yield from [message] * (int(repeats[number]) if cases_each == 1 else 1)
