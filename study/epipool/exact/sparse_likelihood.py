"""Records' likelihoods as sums of products of linear forms in a disease's curves.

Cases, their tests and transmission pairs all have that shape, so one set of derivatives serves.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from epipool_models.curves import Floats
from epipool_models.quadratic.layout import Layout

Sparse = Any  # a scipy.sparse.csr_array

_TINY = 1e-300
_DENSE_FROM = 0.03  # of entries, where BLAS overtakes a sparse product
_CELLS_AT_ONCE = 1_000_000


def as_chances(layout: Layout, values: Floats) -> Floats:
    """What the forms weigh: the values, with shedding as a chance and not a hazard; and then 1."""
    chances = np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)
    hazard = layout.blocks["shedding_hazard"].values
    chances[..., hazard] = -np.expm1(-values[..., hazard])
    return chances


def in_values(layout: Layout, values: Floats, by_chance: Floats) -> Floats:
    """A gradient in the chances, without the last, as one in the values."""
    gradient, hazard = by_chance.copy(), layout.blocks["shedding_hazard"].values
    gradient[hazard] *= np.exp(-values[hazard])
    return gradient


@dataclass(frozen=True)
class SparseLikelihood:
    """Log-likelihoods are `records @ log(sums @ exp(products @ log(forms @ chances)))`.

    `records` has a 1 for a record's evidence, and a -1 for the event for which it was listed.
    `of_infector` marks the forms that weigh an infector's incubation period, and not the case's.
    """

    forms: Sparse
    products: Sparse
    sums: Sparse
    records: Sparse
    of_infector: Sequence[int] = ()

    @classmethod
    def linear(cls, forms: Sparse, records: Sparse) -> "SparseLikelihood":
        each = sparse.eye_array(forms.shape[0], format="csr")
        return cls(forms, each, each, records)

    @cached_property
    def _floors(self) -> Floats:
        """Where nobody could have been listed, the records are impossible, and not 0 over 0."""
        return np.where(self.records.minimum(0).sum(axis=0) < 0, _TINY**0.5, _TINY)

    def _levels(self, forms: Floats) -> tuple[Floats, Floats, Floats]:
        forms = np.maximum(forms, _TINY)
        products = np.exp(self.products @ np.log(forms))
        return forms, products, ((self.sums @ products).T + self._floors).T

    def pointwise(self, chances: Floats) -> Iterator[Floats]:
        """`(records, draws)` log-likelihoods, for a few of the rows of `chances` at a time."""
        forms = self.forms
        if forms.nnz > _DENSE_FROM * np.prod(forms.shape):
            forms = forms.toarray()
        at_once = max(_CELLS_AT_ONCE // max(self.products.shape), 1)
        for start in range(0, len(chances), at_once):
            yield self.records @ np.log(self._levels(forms @ chances[start : start + at_once].T)[2])

    @cached_property
    def _backwards(self) -> list[Sparse]:
        return [each.T.tocsr() for each in (self.records, self.sums, self.products, self.forms)]

    def with_gradient(self, chances: Floats, counts: Floats) -> tuple[float, Floats]:
        """The summed log-likelihood at one draw, and its gradient in each chance."""
        forms, products, sums = self._levels(self.forms @ chances)
        by_record, by_sum, by_product, by_form = self._backwards
        weights = by_record @ counts
        shares = by_sum @ (weights / sums) * products
        return float(weights @ np.log(sums)), by_form @ (by_product @ shares / forms)

    def expanded(
        self, chances: Floats, jacobian: Floats, senders: Sparse
    ) -> Iterator[tuple[float, Floats, Floats]]:
        """For each sender's counts of records: the log-likelihood, and its gradient in the chances.

        Last comes its Hessian along the columns of `jacobian`, were the chances linear in those.
        """
        forms, products, sums = self._levels(self.forms @ chances)
        shares = sparse.diags_array(1 / sums) @ self.sums @ sparse.diags_array(products)
        form_scores = self.forms @ jacobian / forms[:, None]
        product_scores = self.products @ form_scores
        scores = np.vstack([product_scores, shares @ product_scores, form_scores])
        by_sum = senders @ self.records
        by_product = by_sum @ shares
        by_form = by_product @ self.products
        squares = sparse.hstack([by_product, -by_sum, -by_form], format="csr")
        gradients = (by_form @ sparse.diags_array(1 / forms) @ self.forms).toarray()
        for sender, value in enumerate((by_sum @ np.log(sums)).tolist()):
            own = slice(*squares.indptr[sender : sender + 2])
            rows = scores[squares.indices[own]]
            yield value, gradients[sender], rows.T * squares.data[own] @ rows


def _matrix(rows: Sequence[tuple[Any, Any]], width: int) -> Sparse:
    """Each row is its columns and their entries."""
    columns, entries = (np.concatenate([[], *part]) for part in zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(own) for own, _ in rows)])
    return sparse.csr_array((entries, columns.astype(np.int64), starts), (len(rows), width))


class Builder:
    """Collects records one by one. Forms and sums that recur are kept once."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._forms: list[tuple[Any, Any]] = []
        self._known_forms: dict[object, int] = {}
        self._of_infector: set[int] = set()
        self._products: list[tuple[Any, Any]] = []
        self._sums: list[tuple[Any, Any]] = []
        self._known_sums: dict[object, int] = {}
        self._records: list[tuple[Any, Any]] = []

    def _form(self, key: object, columns: Any, entries: Any) -> int:
        if key not in self._known_forms:
            self._known_forms[key] = len(self._forms)
            self._forms.append((columns, entries))
        return self._known_forms[key]

    def incubation(self, weights: Floats, of_infector: bool = False) -> int:
        """The form that weighs each step of the incubation period."""
        steps = np.flatnonzero(weights)
        first = self._layout.blocks["incubation"].values.start
        form = self._form((weights.tobytes(), of_infector), first + steps, weights[steps])
        if of_infector:
            self._of_infector.add(form)
        return form

    def chance(self, block: str, step: int = 0, happened: bool = True) -> int:
        at = self._layout.blocks[block].values.start + step
        if happened:
            return self._form((at, True), [at], [1.0])
        return self._form((at, False), [at, self._layout.value_count], [-1.0, 1.0])

    def total(self, products: Iterable[Iterable[int]]) -> int:
        """The sum of these products of forms."""
        key = tuple(map(tuple, products))
        if key not in self._known_sums:
            self._known_sums[key], first = len(self._sums), len(self._products)
            self._sums.append((range(first, first + len(key)), [1.0] * len(key)))
            self._products += [(list(each), list(each.values())) for each in map(Counter, key)]
        return self._known_sums[key]

    def record(self, evidence: int, selection: int | None) -> None:
        sums = [evidence] if selection is None else [evidence, selection]
        self._records.append((sums, [1.0, -1.0][: len(sums)]))

    def build(self) -> SparseLikelihood:
        return SparseLikelihood(
            _matrix(self._forms, self._layout.value_count + 1),
            _matrix(self._products, len(self._forms)),
            _matrix(self._sums, len(self._products)),
            _matrix(self._records, len(self._sums)),
            sorted(self._of_infector),
        )
