"""Priors for the incubation period from an entry of the Epiverse library, epiparameter.

Entries report whatever their papers did, so the mean and the CV are each taken from the first
figure that gives them. An entry that contradicts itself is refused: a prior is too easy to trust.
"""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.builtin import BUILTIN, WEIBULL_POWER

FAMILIES = {"lnorm": "lognormal", "gamma": "gamma", "weibull": "weibull"}

_DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0}
_MOST_BYTES = 20_000_000
_Z95 = NormalDist().inv_cdf(0.975)
_CVS = np.geomspace(0.02, 3, 2000)
# A judgement: beyond this factor an entry contradicts itself.
_UPPER_QUANTILE_TOLERANCE = 1.35


class _Estimate(NamedTuple):
    """`error` is the standard error of the value's log, and zero where none is reported."""

    value: float
    error: float = 0.0

    def interval(self, widen: float) -> list[float]:
        factor = math.exp(_Z95 * self.error * widen)
        return [float(f"{end:.4g}") for end in (self.value / factor, self.value * factor)]


def _quantiles(family: str, cv: Any, levels: Any) -> Floats:
    """Of the family's distribution with a mean of one."""
    from scipy import special

    if family == "gamma":
        return np.asarray(special.gammaincinv(cv**-2, levels) * cv**2)
    if family == "weibull":
        power = cv**-WEIBULL_POWER
        return np.asarray((-np.log1p(-levels)) ** power / special.gamma(1 + power))
    variance = np.log1p(cv**2)
    return np.asarray(np.exp(np.sqrt(variance) * special.ndtri(levels) - variance / 2))


def _reported(
    table: Mapping[str, Any], name: str, convert: Callable[[float], float] = float
) -> _Estimate | None:
    if (value := table.get(name)) is None:
        return None
    if not (limits := table.get(f"{name}_ci_limits")):
        return _Estimate(convert(value))
    lower, upper = limits
    if not lower <= value <= upper:
        raise ValueError(f"its {name}, {value}, lies outside its own interval, {lower} to {upper}")
    centre, z = convert(value), NormalDist().inv_cdf(0.5 + (table.get(f"{name}_ci") or 95) / 200)
    if min(centre, *map(convert, limits)) <= 0:
        raise ValueError(f"its {name}, {value} ({lower} to {upper}), leaves no delay or no spread")
    # The longer arm, so that the prior covers all of a lopsided interval.
    return _Estimate(centre, max(abs(math.log(convert(end) / centre)) for end in limits) / z)


def _reported_quantiles(summary: Mapping[str, Any]) -> dict[float, float]:
    pairs = zip(summary.get("quantile_names", []), summary.get("quantile_values", []), strict=True)
    quantiles = {float(name) / 100: float(value) for name, value in pairs}
    quantiles |= {0.5: summary["median"]} if summary.get("median") else {}
    return {level: value for level, value in quantiles.items() if 0 < level < 1 and value > 0}


def _cv(family: str, parameters: Mapping[str, Any], summary: Mapping[str, Any]) -> _Estimate | None:
    def of_sdlog(sdlog: float) -> float:
        return math.sqrt(math.expm1(sdlog**2))

    if family == "lognormal":
        found = (
            _reported(parameters, "sdlog", of_sdlog)
            or _reported(summary, "dispersion", lambda factor: of_sdlog(math.log(factor)))
            or _reported(parameters, "precision", lambda precision: of_sdlog(precision**-0.5))
        )
    else:
        power = -0.5 if family == "gamma" else 1 / WEIBULL_POWER
        found = _reported(parameters, "shape", lambda shape: math.pow(shape, power))
    if found:
        return found
    if (mean := _reported(summary, "mean")) and (sd := _reported(summary, "sd")):
        return _Estimate(sd.value / mean.value, sd.error)
    if len(quantiles := _reported_quantiles(summary)) > 1:
        fitted = _quantiles(family, _CVS[:, None], np.array(list(quantiles)))
        misfit = np.log(np.array(list(quantiles.values())) / np.maximum(fitted, 1e-300)).var(axis=1)
        return _Estimate(float(_CVS[misfit.argmin()]))
    return None


def _mean(
    family: str, parameters: Mapping[str, Any], summary: Mapping[str, Any], cv: _Estimate
) -> _Estimate:
    if mean := _reported(summary, "mean"):
        return mean
    level, anchor = 0.5, _reported(summary, "median") or _reported(parameters, "meanlog", math.exp)
    if not anchor and family != "lognormal" and (scale := _reported(parameters, "scale")):
        if family == "gamma":
            # Shape and scale err in opposite directions, so their intervals say little of this.
            return _Estimate(scale.value / cv.value**2)
        level, anchor = -math.expm1(-1), scale
    if not anchor:
        raise ValueError("it gives no mean, median or parameters")
    ratio, shifted = _quantiles(family, cv.value * np.exp([0, cv.error]), np.array(level))
    error = anchor.error and math.hypot(anchor.error, math.log(shifted / ratio))
    return _Estimate(anchor.value / ratio, error)


def _check_usable(entry: Mapping[str, Any]) -> None:
    metadata, distribution = entry["metadata"], entry.get("probability_distribution", {})
    if entry["epi_name"] != "incubation period":
        raise ValueError(f"it describes the {entry['epi_name']}, not the incubation period")
    if metadata.get("extrinsic"):
        raise ValueError("it is the incubation period in the vector, not in people")
    if (units := metadata.get("units", "days")) not in _DAYS_IN:
        raise ValueError(f"its unit is {units!r}, and {', '.join(_DAYS_IN)} can be read")
    if (name := distribution.get("prob_distribution")) and name not in FAMILIES:
        raise ValueError(f"no built-in family matches its distribution, {name}")
    if offset := distribution.get("offset"):
        raise ValueError(f"its distribution is shifted by {offset}, and no built-in family is")


def priors_of(entry: Mapping[str, Any], widen: float = 1.0) -> dict[str, Any]:
    """`family`, `mean` and, if the entry has a spread, `cv`, as a model file would give them."""
    _check_usable(entry)
    distribution, summary = entry.get("probability_distribution", {}), entry["summary_statistics"]
    family = FAMILIES.get(distribution.get("prob_distribution"), "lognormal")
    parameters, cases = distribution.get("parameters") or {}, entry["metadata"].get("sample_size")

    def floored(estimate: _Estimate, error_of_one_case: float, name: str) -> _Estimate:
        """No surer than exact dates would make it. Dates seldom are, so half the cases count."""
        if not (estimate.error or cases):
            raise ValueError(f"it gives neither an interval for the {name} nor a sample size")
        least = error_of_one_case / math.sqrt(cases / (1 if estimate.error else 2)) if cases else 0
        return _Estimate(estimate.value, max(estimate.error, least))

    if spread := _cv(family, parameters, summary):
        cv = floored(spread, math.sqrt((1 + spread.value**2) / 2), "spread")
    else:
        location, scale = BUILTIN["incubation"][family].parameters["cv"].location_and_scale
        cv = _Estimate(math.exp(location), scale)
    mean = floored(_mean(family, parameters, summary, cv), cv.value, "mean")
    for level, value in _reported_quantiles(summary).items():
        implied = mean.value * float(_quantiles(family, cv.value, np.array(level)))
        if (
            spread
            and level >= 0.5
            and abs(math.log(implied / value)) > math.log(_UPPER_QUANTILE_TOLERANCE)
        ):
            raise ValueError(
                f"its mean and spread put the {level:.1%} point at {implied:.3g}, "
                f"but it reports {value:g}"
            )
    days = _Estimate(mean.value * _DAYS_IN[entry["metadata"].get("units", "days")], mean.error)
    priors = {"family": family, "mean": days.interval(widen)}
    return priors | ({"cv": cv.interval(widen)} if spread else {})


def _choose(entries: list[Any], number: object) -> int:
    if number is None:
        names = [entry.get("epi_name") if isinstance(entry, dict) else None for entry in entries]
        if len(entries) == 1:
            return 1
        if (count := names.count("incubation period")) != 1:
            raise ValueError(f"it holds {count} incubation periods; choose one with entry = N")
        return names.index("incubation period") + 1
    if type(number) is not int or not 1 <= number <= len(entries):
        raise ValueError(f"its entries are numbered 1 to {len(entries)}, not {number!r}")
    return number


def read_entry(path: Path, number: object, widen: float) -> dict[str, Any]:
    """`priors_of` one entry of a JSON file. They are counted from 1, as in R."""
    where = str(path)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"it is over {_MOST_BYTES:,} bytes")
        loaded = json.loads(path.read_bytes())
        entries = loaded if isinstance(loaded, list) else [loaded]
        number = _choose(entries, number)
        where = f"{path}, entry {number}"
        return priors_of(entries[number - 1], widen)
    except OSError as error:
        raise ValueError(f"{where}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"{where}: it is not JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    except (KeyError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"{where}: it does not follow epiparameter's schema: {error!r}") from None
