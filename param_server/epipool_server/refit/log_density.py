"""From parameters to a layout's values, and from the pooled likelihood back to a gradient.

The sampler calls this tens of thousands of times a refit, so the arithmetic around the families
is compiled once, for every model.
"""

from collections.abc import Collection
from typing import Any

import numba
import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.compiled import compile_family
from epipool_models.families.delays import date_difference_rule
from epipool_models.families.model import Model
from epipool_models.prior import KNOTS
from epipool_models.quadratic.layout import SMALLEST_VALUE
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.surface import Surface

_TINY = 1e-300  # keeps a curve that underflows everywhere from dividing zero by zero
_ITSELF, _PER_STEP, _COMPLEMENT = range(3)
_STORED = {"itself": _ITSELF, "per_step": _PER_STEP, "complement": _COMPLEMENT}
_FIRST_KNOT, _KNOT_SPACING = KNOTS[0], KNOTS[1] - KNOTS[0]


def _compiled(function: Any) -> Any:
    return numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)


@_compiled
def _constrain(standard: Floats, knots: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """`Prior.at` for each parameter, and its derivative."""
    parameters, derivatives = np.empty(len(standard)), np.empty(len(standard))
    for i in range(len(standard)):
        minimum, maximum = bounds[i]
        place = (standard[i] - _FIRST_KNOT) / _KNOT_SPACING
        left = int(min(place, knots.shape[1] - 2)) if place > 0 else 0
        scale = (knots[i, left + 1] - knots[i, left]) / _KNOT_SPACING
        free = knots[i, left] + scale * (place - left) * _KNOT_SPACING
        if minimum == -np.inf:
            parameters[i], derivatives[i] = free, scale
        elif maximum == np.inf:
            parameters[i], derivatives[i] = minimum + np.exp(free), scale * np.exp(free)
        else:
            share = 1 / (1 + np.exp(-free))
            parameters[i] = minimum + (maximum - minimum) * share
            derivatives[i] = scale * (maximum - minimum) * share * (1 - share)
    return parameters, derivatives


@_compiled
def _place(table: Floats, first_value: int, first_parameter: int, out: Floats) -> None:
    for step in range(table.shape[1]):
        out[0, first_value + step] = table[0, step]
        for row in range(1, len(table)):
            out[first_parameter + row, first_value + step] = table[row, step]


@_compiled
def _normalise(table: Floats) -> None:
    total = table[0].sum() + _TINY
    for row in range(len(table) - 1, -1, -1):
        change = table[row].sum() / total if row else 0.0
        for step in range(table.shape[1]):
            table[row, step] = (table[row, step] - change * table[0, step]) / total


@_compiled
def _assemble(
    tables: tuple[Floats, ...],
    parameters: Floats,
    rule: tuple[Any, Any, Floats],
    curve_places: Any,
    shared_places: Any,
    amount_at: int,
    step: float,
    out: Floats,
) -> None:
    """Fill `out`: row 0 with the values, and row `1 + i` with their gradient in parameter `i`."""
    nodes, steps, weights = rule
    incubation = np.zeros((len(tables[0]), steps.max() + 1))
    for row in range(len(incubation)):
        for i in range(len(nodes)):
            incubation[row, steps[i]] += weights[i] * tables[0][row, nodes[i]]
    _normalise(incubation)
    _place(incubation, curve_places[0, 0], curve_places[0, 1], out)
    shedding = tables[1].copy()
    _normalise(shedding)
    for lag in range(shedding.shape[1]):
        out[1 + amount_at, curve_places[1, 0] + lag] = shedding[0, lag] / step
        for row in range(len(shedding)):
            shedding[row, lag] *= parameters[amount_at] / step
    for curve in range(1, len(tables)):
        table = shedding if curve == 1 else tables[curve]
        _place(table, curve_places[curve, 0], curve_places[curve, 1], out)
    for value_at, parameter_at, form in shared_places:
        value, derivative = parameters[parameter_at], 1.0
        if form == _PER_STEP:
            value, derivative = -np.expm1(step * np.log1p(-value)), step * (1 - value) ** (step - 1)
        elif form == _COMPLEMENT:
            value, derivative = 1 - value, -1.0
        out[0, value_at], out[1 + parameter_at, value_at] = value, derivative


@_compiled
def _roots(values: Floats, arcsine: Any) -> tuple[Floats, Floats]:
    """`Layout.roots`, and the derivative of each in its value."""
    roots, derivatives = np.empty(len(values)), np.empty(len(values))
    for i, value in enumerate(values):
        if arcsine[i]:
            value = SMALLEST_VALUE + value * (1 - 2 * SMALLEST_VALUE)
            roots[i], derivatives[i] = np.arcsin(np.sqrt(value)), 0.5 / np.sqrt(value - value**2)
        else:
            roots[i] = np.sqrt(SMALLEST_VALUE + value)
            derivatives[i] = 0.5 / roots[i]
    return roots, derivatives


@_compiled
def _log_posterior(
    standard: Floats,
    table: Floats,
    derivatives: Floats,
    arcsine: Any,
    projection: Floats,
    centre: Floats,
    gradient: Floats,
    precision: Floats,
) -> tuple[float, Floats]:
    roots, in_value = _roots(table[0], arcsine)
    offset = roots @ projection - centre
    falling = precision @ offset
    height = offset @ (gradient - falling / 2) - standard @ standard / 2
    by_value = in_value * (projection @ (gradient - falling))
    return float(height), derivatives * (table[1:] @ by_value) - standard


class CurveMap:
    """A model's map from standard normal draws, one for each parameter, to its values.

    `with_tail` gives the last step of incubation every longer delay, in place of cutting them off.
    """

    def __init__(self, model: Model, with_tail: bool = False) -> None:
        layout = self._layout = model.layout
        index = {name: i for i, name in enumerate(model.parameters)}
        self.size = len(index)
        priors = model.parameters.values()
        self._priors = (
            np.array([p.knots for p in priors]),
            np.array([(p.minimum, p.maximum) for p in priors]),
        )
        self._fixed = [prior.fixed for prior in priors]
        delays, rule = date_difference_rule(layout, with_tail)
        nodes, steps = np.nonzero(rule)
        self._rule = (nodes.copy(), steps.copy(), rule[nodes, steps])
        self._families, self._block_of = [], {}
        curve_places, shared_places = [], []
        for name, block in layout.blocks.items():
            quantity = block.quantity
            if quantity.prior:
                self._block_of[quantity.parameter] = name
            if not (quantity.prior or quantity.family):
                continue
            if block.span is None:
                shared_places.append(
                    (block.values.start, index[quantity.name], _STORED[quantity.stored])
                )
                continue
            family = model.family(quantity.name)
            own = [f"{quantity.name}.{each}" for each in family.parameters]
            first = index[own[0]] if own else 0
            days = delays if name == "incubation" else block.span.lags * layout.step
            self._families.append((compile_family(family), days, slice(first, first + len(own))))
            curve_places.append((block.values.start, first))
            self._block_of |= dict.fromkeys(own, name)
        self._latest: list[tuple[bytes | None, Any]] = [(None, None)] * len(self._families)
        self._names = list(index)
        self._places = (np.array(curve_places), np.array(shared_places), index["shedding.amount"])
        self._table = np.zeros((1 + self.size, layout.value_count))

    def informed_by(self, pooled: Likelihood) -> tuple[int, ...]:
        """The parameters that the pool has any term for. The others' posterior is their prior."""
        touched = (pooled.linear != 0) | pooled.precision.any(axis=0)
        blocks = self._layout.blocks
        return self.parameters_of([n for n in blocks if touched[blocks[n].coordinates].any()])

    def parameters_of(self, blocks: Collection[str]) -> tuple[int, ...]:
        """Those that are not fixed, by their places among the model's."""
        names = enumerate(self._names)
        return tuple(
            i for i, name in names if self._block_of[name] in blocks and not self._fixed[i]
        )

    def constrained(self, standard: Floats) -> tuple[Floats, Floats]:
        """The parameters at one draw, and the derivative of each."""
        found: tuple[Floats, Floats] = _constrain(standard, *self._priors)
        return found

    def _fill(self, standard: Floats) -> tuple[Floats, Floats]:
        parameters, derivatives = _constrain(standard, *self._priors)
        # A family that the evidence does not bear on keeps its parameters from draw to draw.
        for index, (call, days, own) in enumerate(self._families):
            if (key := parameters[own].tobytes()) != self._latest[index][0]:
                self._latest[index] = key, call(days, parameters[own])[0]
        tables = tuple([table for _, table in self._latest])
        _assemble(tables, parameters, self._rule, *self._places, self._layout.step, self._table)
        return parameters, derivatives

    def evaluate(self, standard: Floats) -> tuple[Floats, Floats]:
        """The parameters and the values for each row of `standard`."""
        parameters = np.empty_like(standard)
        values = np.empty((len(standard), self._layout.value_count))
        for row, draw in enumerate(np.ascontiguousarray(standard)):
            parameters[row] = self._fill(draw)[0]
            values[row] = self._table[0]
        return parameters, values

    def values(self, standard: Floats) -> Floats:
        """At one draw."""
        self._fill(standard)
        return np.asarray(self._table[0].copy())

    def with_jacobian(self, standard: Floats) -> tuple[Floats, Floats]:
        """The values at one draw, and their `(parameters, values)` gradients in it."""
        derivatives = self._fill(standard)[1]
        return self._table[0].copy(), derivatives[:, None] * self._table[1:]

    def coordinates_with_jacobian(self, standard: Floats) -> tuple[Floats, Floats]:
        """The coordinates at one draw, and their `(parameters, coordinates)` derivatives in it."""
        values, jacobian = self.with_jacobian(standard)
        roots, derivatives = _roots(values, self._layout.arcsine)
        return roots @ self._layout.projection, jacobian * derivatives @ self._layout.projection

    def log_posterior(self, standard: Floats, surface: Surface) -> tuple[float, Floats]:
        """The log prior plus the height of a `Surface` at one draw, and its gradient."""
        derivatives = self._fill(standard)[1]
        result: tuple[float, Floats] = _log_posterior(
            standard,
            self._table,
            derivatives,
            self._layout.arcsine,
            self._layout.projection,
            *surface,
        )
        return result
