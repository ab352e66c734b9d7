"""The exact posterior when covariates multiply the incubation period (docs/method.md).

That is an accelerated failure time model. Each distinct row of the design has its own incubation
curve, of which only the steps that its records weigh are worked out.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from epipool.exact.correction import Target
from epipool.exact.evidence import ExactLikelihood
from epipool.exact.sandwich import Sandwich
from epipool.exact.sparse_likelihood import Sparse, SparseLikelihood, as_chances, in_values
from epipool_models.curves import Floats
from epipool_models.families.compiled import compile_family
from epipool_models.families.delays import date_difference_rule
from epipool_server.refit.prepared import PreparedModel

Integers = NDArray[np.int64]

_CELLS_AT_ONCE = 2_000_000
_TABLE = 2000  # points, at which a density with a CV of 0.2 is out by under 0.1%
_NUDGE = 1e-5  # in the log of a delay, for the density's derivative


def _copies(
    matrix: Sparse, rows: Integers, groups: Integers, shared: np.ndarray
) -> tuple[Sparse, Integers, Integers]:
    """These rows of `matrix`, each with its own group's copy of the columns that are not `shared`.

    Also gives each new column's old one, and its group. Shared columns are in group 0.
    """
    chosen, width = matrix[rows].tocoo(), matrix.shape[1]
    keys = np.where(shared[chosen.col], 0, groups[chosen.row]) * width + chosen.col
    distinct, columns = np.unique(keys, return_inverse=True)
    copied = sparse.csr_array((chosen.data, (chosen.row, columns)), (len(rows), len(distinct)))
    return copied, distinct % width, distinct // width


def _by_group(
    part: SparseLikelihood, records: Integers, groups: Integers, steps: slice
) -> tuple[SparseLikelihood, Integers, Integers]:
    """The likelihood of those records in those groups, and each of its chances' place and group."""
    is_step = np.zeros(part.forms.shape[1], np.bool_)
    is_step[steps] = True
    own_form = part.forms @ is_step != 0
    own_form[list(part.of_infector)] = False
    own_product = part.products @ own_form != 0
    levels = [(part.records, part.sums @ own_product != 0), (part.sums, own_product)]
    levels += [(part.products, own_form), (part.forms, is_step)]
    matrices, rows = [], records
    for matrix, own in levels:
        copied, rows, groups = _copies(matrix, rows, groups, ~own)
        matrices.append(copied)
    return SparseLikelihood(*matrices[::-1]), rows, groups


class Regression(Target):
    """The coefficients follow the model's parameters. An infector is taken as an average case."""

    def __init__(
        self, prepared: PreparedModel, evidence: ExactLikelihood, design: Floats, counts: Floats
    ) -> None:
        super().__init__(prepared, evidence)
        model, layout, terms = prepared.model, evidence.layout, design.shape[1]
        self._of_model, self._terms = list(self.free), terms
        self.free += range(self.size, self.size + terms)
        self.size += terms
        self.sandwich = Sandwich.unadjusted(len(self.free))

        distinct, group = np.unique(design, axis=0, return_inverse=True)
        self._design = np.vstack([np.zeros(terms), distinct])
        pairs, which = np.unique([evidence.record_of, group + 1], axis=1, return_inverse=True)
        self.counts, steps = np.bincount(which, counts), layout.blocks["incubation"].values
        parts, places, groups = zip(
            *(
                _by_group(part, pairs[0, own] - rows.start, pairs[1, own], steps)
                for rows, part in evidence.parts
                for own in [(rows.start <= pairs[0]) & (pairs[0] < rows.stop)]
            ),
            strict=True,
        )
        self._likelihood = SparseLikelihood(
            *(
                sparse.block_diag([getattr(part, name) for part in parts], format="csr")
                for name in ("forms", "products", "sums", "records")
            )
        )
        self._place, group = np.concatenate(places), np.concatenate(groups)
        self._own = np.flatnonzero(group)

        self._all_delays, rule = date_difference_rule(layout, with_tail=True)
        self._widths = rule.sum(axis=1)
        by_step = sparse.csr_array(rule.T)
        nobody = np.zeros(len(rule), np.bool_)
        self._rule, nodes, self._group = _copies(
            by_step, self._place[self._own] - steps.start, group[self._own], nobody
        )
        self._delays = self._all_delays[nodes]
        self._log_delays = np.log(self._delays)
        family, names = model.family("incubation"), list(model.parameters)
        self._density = compile_family(family)
        self._of_family = [names.index(f"incubation.{name}") for name in family.parameters]
        self.work = sum(self._likelihood.products.shape) + len(self.counts) + 2 * len(nodes)

    def _tables(self, parameters: Floats, logs: Floats) -> Floats:
        """Each group's density at its delays, in row 0, and its gradient in the parameters."""
        shrink, own = np.exp(-logs)[self._group], parameters[self._of_family]
        return np.asarray(self._density(self._delays * shrink, own)[0] * shrink)

    def _densities(self, parameters: Floats, logs: Floats) -> Floats:
        """Row 0 of `_tables`. Many are read from one table, on the log scale of the delay."""
        if len(self._delays) <= 2 * _TABLE:
            return np.asarray(self._tables(parameters, logs)[0])
        wanted = self._log_delays - logs[self._group]
        grid = np.linspace(wanted.min(), wanted.max(), _TABLE)
        table = self._density(np.exp(grid), parameters[self._of_family])[0][0] * np.exp(grid)
        places = (wanted - grid[0]) * (1 / (grid[1] - grid[0]))
        left, slopes = places.astype(np.int64), np.diff(table, append=0)
        return np.asarray((table.take(left) + (places - left) * slopes.take(left)) / self._delays)

    def _totals(self, parameters: Floats) -> Floats:
        """An author's density need not add up to one."""
        table = self._density(self._all_delays, parameters[self._of_family])[0]
        return np.asarray(table @ self._widths)

    def _chances(self, points: Floats) -> Floats:
        standard = np.zeros((len(points), self.curves.size))
        standard[:, self._of_model] = points[:, : -self._terms]
        parameters, values = self.curves.evaluate(standard)
        chances = as_chances(self.evidence.layout, values)[:, self._place]
        logs = points[:, -self._terms :] @ self._design.T
        densities = [
            self._densities(*draw) / self._totals(draw[0])[0]
            for draw in zip(parameters, logs, strict=True)
        ]
        chances[:, self._own] = (self._rule @ np.transpose(densities)).T
        return chances

    def pointwise(self, points: Floats) -> Floats:
        return np.hstack(
            [
                some
                for batch in self._batches(points)
                for some in self._likelihood.pointwise(self._chances(batch))
            ]
        ).T

    def _batches(self, points: Floats) -> list[Floats]:
        size = max(_CELLS_AT_ONCE // max(len(self._delays), len(self._place)), 1)
        return [points[start : start + size] for start in range(0, len(points), size)]

    def _unadjusted(self, points: Floats) -> Floats:
        return np.hstack([self.pointwise(batch) @ self.counts for batch in self._batches(points)])

    def _with_gradient(self, standard: Floats) -> tuple[float, Floats]:
        layout, of_model = self.evidence.layout, standard[: -self._terms]
        chances = self._chances(standard[None, self.free])[0]
        height, by_chance = self._likelihood.with_gradient(chances, self.counts)
        by_own, by_chance[self._own] = by_chance[self._own], 0
        values, jacobian = self.curves.with_jacobian(of_model)
        by_value = np.bincount(self._place, by_chance, layout.value_count + 1)[:-1].astype(float)
        gradient = jacobian @ in_values(layout, values, by_value)

        parameters, derivatives = self.curves.constrained(of_model)
        logs, totals = self._design @ standard[-self._terms :], self._totals(parameters)
        by_density = by_own @ self._rule / totals[0]
        table = self._tables(parameters, logs) @ by_density
        by_parameter = table[1:] - table[0] * totals[1:] / totals[0]
        gradient[self._of_family] += derivatives[self._of_family] * by_parameter
        up, down = (self._tables(parameters, logs + nudge)[0] for nudge in (_NUDGE, -_NUDGE))
        by_log = np.bincount(self._group, by_density * (up - down) / (2 * _NUDGE), len(logs))
        return height, np.append(gradient, by_log @ self._design)
