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
from epipool_models.quadratic.layout import SMALLEST_VALUE
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.surface import Surface

_TINY = 1e-300  # keeps a curve that underflows everywhere from dividing zero by zero
_AS_IT_IS, _RATE, _COMPLEMENT = 0, 1, 2
_SHARED_BLOCKS = {
    "asymptomatic_share": ("asymptomatic_share", _AS_IT_IS),
    "background_rate": ("background_rate", _RATE),
    "unseen_reproduction": ("unseen_reproduction", _AS_IT_IS),
    "seeding": ("seeding", _AS_IT_IS),
    "earlier_rate": ("earlier_rate", _RATE),
    "false_onset_rate": ("false_onset_rate", _RATE),
    "asymptomatic_ratio": ("shedding.asymptomatic_ratio", _AS_IT_IS),
    "top_fifth_share": ("shedding.top_fifth_share", _AS_IT_IS),
}


def _compiled(function: Any) -> Any:
    return numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})(function)


@_compiled
def _constrain(standard: Floats, priors: Floats) -> tuple[Floats, Floats]:
    """The parameters, and the slope of each in its standard normal."""
    parameters, slopes = np.empty(len(standard)), np.empty(len(standard))
    for i in range(len(standard)):
        location, scale, minimum, maximum = priors[i]
        free = location + scale * standard[i]
        if minimum == -np.inf:
            parameters[i], slopes[i] = free, scale
        elif maximum == np.inf:
            parameters[i], slopes[i] = minimum + np.exp(free), scale * np.exp(free)
        else:
            share = 1 / (1 + np.exp(-free))
            parameters[i] = minimum + (maximum - minimum) * share
            slopes[i] = scale * (maximum - minimum) * share * (1 - share)
    return parameters, slopes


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
    """Fill `out`: row 0 with the values, and row `1 + i` with their slope in parameter `i`."""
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
        value, slope = parameters[parameter_at], 1.0
        if form == _RATE:
            value, slope = -np.expm1(step * np.log1p(-value)), step * (1 - value) ** (step - 1)
        elif form == _COMPLEMENT:
            value, slope = 1 - value, -1.0
        out[0, value_at], out[1 + parameter_at, value_at] = value, slope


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
    slopes: Floats,
    arcsine: Any,
    projection: Floats,
    centre: Floats,
    gradient: Floats,
    precision: Floats,
) -> tuple[float, Floats]:
    roots, root_slopes = _roots(table[0], arcsine)
    offset = roots @ projection - centre
    falling = precision @ offset
    height = offset @ (gradient - falling / 2) - standard @ standard / 2
    by_value = root_slopes * (projection @ (gradient - falling))
    return float(height), slopes * (table[1:] @ by_value) - standard


class CurveMap:
    """A model's map from standard normal draws, one for each parameter, to its values.

    `with_tail` gives the last step of incubation every longer delay, in place of cutting them off.
    """

    def __init__(self, model: Model, with_tail: bool = False) -> None:
        layout = self._layout = model.layout
        index = {name: i for i, name in enumerate(model.parameters)}
        self.size = len(index)
        self._priors = np.array(
            [(*p.location_and_scale, p.minimum, p.maximum) for p in model.parameters.values()]
        )
        delays, rule = date_difference_rule(layout, with_tail)
        nodes, steps = np.nonzero(rule)
        self._rule = (nodes.copy(), steps.copy(), rule[nodes, steps])
        days = [delays, layout.shedding.lags * layout.step]
        days += [span.lags * layout.step for _, span in layout.tests]
        self._families = []
        curve_places = []
        self._block_of = {"shedding.amount": "shedding_hazard"}
        for curve, curve_days in zip(model.roles, days, strict=True):
            family = model.family(curve)
            own = [index[f"{curve}.{name}"] for name in family.parameters] or [0]
            place = slice(own[0], own[0] + len(family.parameters))
            self._families.append((compile_family(family), curve_days, place))
            block = "shedding_hazard" if curve == "shedding" else curve
            curve_places.append((layout.blocks[block].values.start, place.start))
            self._block_of |= {f"{curve}.{name}": block for name in family.parameters}
        shared = _SHARED_BLOCKS | {
            f"false_positive_rate.{kind}": (f"specificity.{kind}", _COMPLEMENT)
            for kind in layout.test_kinds
        }
        shared_places = [
            (layout.blocks[block].values.start, index[parameter], form)
            for block, (parameter, form) in shared.items()
        ]
        self._block_of |= {parameter: block for block, (parameter, _) in shared.items()}
        self._latest: list[tuple[bytes | None, Any]] = [(None, None)] * len(self._families)
        self._names = list(index)
        self._places = (np.array(curve_places), np.array(shared_places), index["shedding.amount"])
        self._arcsine = np.concatenate(
            [np.full(len(block.basis), block.arcsine) for block in layout.blocks.values()]
        )
        self._table = np.zeros((1 + self.size, layout.value_count))

    def informed_by(self, pooled: Likelihood) -> tuple[int, ...]:
        """The parameters that the pool has any term for. The others' posterior is their prior."""
        touched = (pooled.linear != 0) | pooled.precision.any(axis=0)
        blocks = self._layout.blocks
        return self.parameters_of([n for n in blocks if touched[blocks[n].coordinates].any()])

    def parameters_of(self, blocks: Collection[str]) -> tuple[int, ...]:
        return tuple(i for i, name in enumerate(self._names) if self._block_of[name] in blocks)

    def _fill(self, standard: Floats) -> tuple[Floats, Floats]:
        parameters, slopes = _constrain(standard, self._priors)
        # A family that the evidence does not bear on keeps its parameters from draw to draw.
        for index, (call, days, own) in enumerate(self._families):
            if (key := parameters[own].tobytes()) != self._latest[index][0]:
                self._latest[index] = key, call(days, parameters[own])[0]
        tables = tuple([table for _, table in self._latest])
        _assemble(tables, parameters, self._rule, *self._places, self._layout.step, self._table)
        return parameters, slopes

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

    def with_slopes(self, standard: Floats) -> tuple[Floats, Floats]:
        """The values at one draw, and their `(parameters, values)` slopes in it."""
        slopes = self._fill(standard)[1]
        return self._table[0].copy(), slopes[:, None] * self._table[1:]

    def coordinates_with_jacobian(self, standard: Floats) -> tuple[Floats, Floats]:
        """The coordinates at one draw, and their `(parameters, coordinates)` derivatives in it."""
        values, jacobian = self.with_slopes(standard)
        roots, derivatives = _roots(values, self._arcsine)
        return roots @ self._layout.projection, jacobian * derivatives @ self._layout.projection

    def log_posterior(self, standard: Floats, surface: Surface) -> tuple[float, Floats]:
        """The log prior plus the height of a `Surface` at one draw, and its gradient."""
        slopes = self._fill(standard)[1]
        result: tuple[float, Floats] = _log_posterior(
            standard, self._table, slopes, self._arcsine, self._layout.projection, *surface
        )
        return result
