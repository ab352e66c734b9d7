"""The reference: every case in one PyMC model, with the exact doubly censored likelihood.

It shares only its priors with the pooled fit: no grid, no quadratic and no family code.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from epipool.records import Study
from epipool_models.curves import Floats
from epipool_models.families.model import Model

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

_INSTANT = 1e-3  # days: the width given to a window that has none
_GRID = 41


def integrated_cdf(family: str, x: Any, mean: Any, cv: Any) -> Any:
    """The integral of the CDF from 0 to `x`: `x * F(x)` less the mean of the part below `x`."""
    if family == "lognormal":
        sigma = pt.sqrt(pt.log1p(cv**2))
        z = pt.log(x / mean) / sigma + sigma / 2
        return (x * pt.erfc(-z / 2**0.5) - mean * pt.erfc((sigma - z) / 2**0.5)) / 2
    if family == "gamma":
        scaled = x / (mean * cv**2)
        return x * pt.gammainc(cv**-2, scaled) - mean * pt.gammainc(cv**-2 + 1, scaled)
    inverse_shape = cv**1.086
    scaled = (x * pt.exp(pt.gammaln(1 + inverse_shape)) / mean) ** (1 / inverse_shape)
    return -x * pt.expm1(-scaled) - mean * pt.gammainc(1 + inverse_shape, scaled)


def centralised_model(study: Study, family: str, gamma: Mapping[str, float] | None = None) -> Any:
    """For a list of cases whose windows are all bounded. `gamma` gives the mean that prior."""
    exposure, onset = (
        np.where(np.diff(window) > 0, window, window + np.array([-_INSTANT, _INSTANT]) / 2)
        for window in (study.people.exposure, study.people.onset)
    )
    corners = np.maximum(onset[:, [1, 1, 0, 0]] - exposure[:, [0, 1, 0, 1]], 1e-9)
    priors = Model().parameters
    with pytensor.config.change_flags(cxx=""), pm.Model() as model:
        mean, cv = (
            pm.Gamma(name, **gamma)
            if gamma and name == "mean"
            else pm.LogNormal(name, *priors[f"incubation.{name}"].location_and_scale)
            for name in ("mean", "cv")
        )
        chance = pt.sum(integrated_cdf(family, corners, mean, cv) * [1, -1, -1, 1], axis=1)
        pm.Potential("cases", pt.sum(pt.log(pt.maximum(chance, 1e-300))))
    return model


def quantile(family: str, share: float, mean: Floats, cv: Floats) -> Floats:
    if family == "lognormal":
        frozen = stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.sqrt(1 + cv**2))
    elif family == "gamma":
        frozen = stats.gamma(cv**-2, scale=mean * cv**2)
    else:
        frozen = stats.weibull_min(cv**-1.086, scale=mean / special.gamma(1 + cv**1.086))
    return np.asarray(frozen.ppf(share))


def incubation_summary(family: str, mean: Floats, cv: Floats) -> dict[str, Floats]:
    if family == "weibull":  # its `cv` only approximates the true one
        sd = mean * np.sqrt(
            special.gamma(1 + 2 * cv**1.086) / special.gamma(1 + cv**1.086) ** 2 - 1
        )
    else:
        sd = mean * cv
    median, p95 = (quantile(family, share, mean, cv) for share in (0.5, 0.95))
    return {"incubation.median": median, "incubation.sd": sd, "incubation.p95": p95}


@dataclass(frozen=True)
class Reference:
    summary: dict[str, tuple[float, float]]  # mean and SD
    log_evidence: float
    of_logs: dict[str, tuple[float, float]]  # the same, of each quantity's logarithm

    def errors(self, summary: dict[str, dict[str, Any]]) -> tuple[float, float]:
        """A pooled fit's largest error in a mean, in SDs, and in an SD, as a share of it."""
        means = [abs(summary[key]["mean"] - mean) / sd for key, (mean, sd) in self.summary.items()]
        sds = [abs(summary[key]["sd"] / sd - 1) for key, (_, sd) in self.summary.items()]
        return max(means), max(sds)


def centralised_fit(
    study: Study, family: str, gamma: Mapping[str, float] | None = None
) -> Reference:
    """With two parameters the posterior can be summed on a grid, free of sampling noise."""
    model = centralised_model(study, family, gamma)
    with pytensor.config.change_flags(cxx=""):
        density = pm.compile(model.value_vars, model.logp(), mode="FAST_COMPILE")
    centre, reach = np.array([np.log(5), np.log(0.45)]), np.array([3.0, 2.0])
    for points in (21, 15, _GRID):
        axes = np.linspace(centre - reach, centre + reach, points).T
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        with np.errstate(all="ignore"):
            log_density = np.nan_to_num([density(*point) for point in grid], nan=-np.inf)
        weight, spacing = special.softmax(log_density), 2 * reach / (points - 1)
        centre = weight @ grid
        reach = 8 * np.maximum(np.sqrt(weight @ (grid - centre) ** 2), spacing / 3)
    quantities = incubation_summary(family, *np.exp(grid.T))

    def moments(values: Floats) -> tuple[float, float]:
        return float(weight @ values), float(np.sqrt(weight @ (values - weight @ values) ** 2))

    return Reference(
        {name: moments(days) for name, days in quantities.items()},
        float(special.logsumexp(log_density) + np.log(spacing).sum()),
        {name: moments(np.log(days)) for name, days in quantities.items()},
    )
