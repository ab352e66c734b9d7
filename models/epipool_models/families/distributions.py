"""A prior from a PyMC distribution, or from the name and arguments that a model file gives one.

Its quantiles come from integrating its density, which every PyMC distribution has. It is cut off
at the parameter's own bounds. PyMC is imported only if there is such a prior.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.prior import KNOTS, Prior, positive, probability, real

_DRAWS, _FEWEST_INSIDE = 2000, 20
# In interquartile ranges from the median, on the unconstrained scale: fine nearby, and wide.
_GRID = np.sinh(np.linspace(-6, 6, 20_001))


def _pymc() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
        import pymc

    return pymc


def _named(source: Mapping[str, Any]) -> Any:
    arguments = dict(source)
    pm, name = _pymc(), str(arguments.pop("distribution", ""))
    found: Any = getattr(pm, name, None)
    if pm.Continuous not in getattr(found, "__mro__", ())[1:]:
        raise ValueError(f"{name!r} is not one of PyMC's continuous distributions, such as 'Gamma'")
    if not all(isinstance(each, Real) for each in arguments.values()):
        raise ValueError(f"the arguments of {name} must be numbers, got {arguments}")
    try:
        return found.dist(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} does not take {arguments}: {error}") from None


def _draws_and_density(distribution: Any) -> tuple[Floats, Callable[[Floats], Floats]]:
    if getattr(distribution, "owner", None) is None:
        raise ValueError(
            f"it must be a 95% interval or a PyMC distribution, got {distribution!r:.60}"
        )
    if distribution.ndim or not distribution.dtype.startswith("float"):
        raise ValueError("it must be a distribution of one continuous number")
    pm = _pymc()
    import pytensor

    value, mode = pytensor.tensor.dvector(), pytensor.compile.Mode("py", "fast_compile")
    try:
        with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
            logp = pm.compile([value], pm.logp(distribution, value, warn_rvs=False), mode=mode)
            draws = pm.draw(distribution, _DRAWS, random_seed=0, mode=mode)
    except Exception as error:  # PyMC raises many kinds
        cause = str(error).partition("\n")[0]
        raise ValueError(f"PyMC cannot use this distribution: {cause}") from None

    def density(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(np.exp(logp(values)), posinf=0))

    return np.asarray(draws), density


def _tabulated(distribution: Any, default: Prior | None, source: Mapping[str, Any]) -> Prior:
    draws, density = _draws_and_density(distribution)
    if default is None:
        distances = np.geomspace(1e-6, 1e6, 500)
        default = probability(0.1, 0.9)
        if draws.min() < 0 or density(-distances).any():
            default = real(0, 1)
        elif draws.max() > 1 or density(1 + distances).any():
            default = positive(1, 2)
    inside = draws[(draws > default.minimum) & (draws < default.maximum)]
    if len(inside) < _FEWEST_INSIDE:
        raise ValueError(f"almost none of it lies between {default.minimum} and {default.maximum}")
    lower, middle, upper = np.quantile(default.unconstrained(inside), [0.25, 0.5, 0.75])
    reach = math.inf if default.minimum == -math.inf else 30  # beyond it, a bound is met
    edges = default.constrained(np.clip(middle + (upper - lower) * _GRID, -reach, reach))
    mass = np.append(0, np.cumsum(density((edges[1:] + edges[:-1]) / 2) * np.diff(edges)))
    levels = np.array([NormalDist().cdf(knot) for knot in KNOTS])
    return default.with_quantiles(np.interp(levels * mass[-1], mass, edges), source)


def prior_from(given: Any, default: Prior | None = None) -> Prior:
    """`given` is an interval, a PyMC distribution, or a table with its name or its quantiles.

    The result has the bounds of `default`, or without one those that suit the distribution.
    Raises ValueError with the cause.
    """
    if isinstance(given, Prior):
        return given
    if default and isinstance(given, tuple | list):
        return default.with_interval(*given)
    if not isinstance(given, Mapping):
        return _tabulated(given, default, {})
    source = {key: value for key, value in given.items() if key != "quantiles"}
    if default and "quantiles" in given:
        try:
            return default.with_quantiles(given["quantiles"], source)
        except TypeError:
            raise ValueError("its quantiles must be a list of numbers") from None
    return _tabulated(_named(source), default, source)
