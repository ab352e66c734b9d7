"""A family compiled, with its gradient, by PyTensor.

Each family is compiled alone and for any number of days. PyTensor's cache then serves every model
and layout that uses it: seconds, where one graph for a whole model takes a minute.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.family import Family
from epipool_models.families.registry import ModelError

with warnings.catch_warnings():
    # ArviZ 0.23, which PyMC 5 imports, announces its successor once a day.
    warnings.simplefilter("ignore", FutureWarning)
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.replace import vectorize_graph


@cache
def compile_family(family: Family) -> Callable[[Floats, Floats], tuple[Floats]]:
    """`(days, parameters) -> (table,)`: row 0 is the curve, and the rest are its gradient."""
    day, days, values = pt.dscalar("day"), pt.dvector("days"), pt.dvector("parameters")
    parameters = {name: pt.dscalar(name) for name in family.parameters}
    try:
        # Without a compiler, constant folding neither waits for one nor needs one.
        with pytensor.config.change_flags(cxx=""), pm.Model(check_bounds=False):
            curve = pt.as_tensor(family(day, parameters)).astype("float64")
            if curve.ndim:
                raise ValueError("it must give one number for each day")
            gradient = pytensor.grad(curve, list(parameters.values()), disconnected_inputs="ignore")
            inputs = {day: days} | {p: values[i] for i, p in enumerate(parameters.values())}
            rows = vectorize_graph([curve, *gradient], inputs)
            table = pt.stack([row + pt.zeros_like(days) for row in rows])
            function = pm.compile([days, values], [table], mode="NUMBA", on_unused_input="ignore")
    except Exception as error:
        name = family.function.__name__
        raise ModelError(f"the family {name} fails: {type(error).__name__}: {error}") from error
    compiled: Callable[[Floats, Floats], tuple[Floats]] = function.vm.jit_fn
    return compiled


def evaluate(family: Family, days: Floats, parameters: Floats) -> Floats:
    """The curve, `(draws, days)`, for each row of `parameters`."""
    function = compile_family(family)
    return np.array([function(days, row)[0][0] for row in np.ascontiguousarray(parameters)])
