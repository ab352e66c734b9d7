"""A round's incubation period as an entry of the Epiverse library, epiparameter."""

import json
import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.builtin import WEIBULL_POWER
from epipool_models.families.epiparameter import FAMILIES
from epipool_server.reports.exports.result import Result

_R_NAMES = {family: name for name, family in FAMILIES.items()}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _with_intervals(draws: Mapping[str, Floats]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, values in draws.items():
        centre, *limits = map(_rounded, np.quantile(values, [0.5, 0.025, 0.975]))
        fields |= {name: centre, f"{name}_ci_limits": limits, f"{name}_ci": 95}
    return fields


def _parameters(family: str, draws: Mapping[str, Floats]) -> dict[str, Floats]:
    """As R names them. An author's family has none there, and is given by its summaries."""
    if family not in _R_NAMES:
        return {}
    mean, cv = draws["incubation.mean"], draws["incubation.cv"]
    if family == "lognormal":
        variance = np.log1p(cv**2)
        return {"meanlog": np.log(mean) - variance / 2, "sdlog": np.sqrt(variance)}
    if family == "gamma":
        return {"shape": cv**-2, "scale": mean * cv**2}
    shape = cv**WEIBULL_POWER
    return {"shape": shape, "scale": mean / np.vectorize(math.gamma)(1 + 1 / shape)}


def _notes(result: Result, family: str) -> str:
    notes = ["PRIOR ONLY: no evidence informs this."] * result.prior_only("incubation")
    notes += [f"NOT SETTLED: {cause}" for cause in result.causes]
    notes += [f"ALERT: {alert}." for alert in result.alerts]
    notes.append(
        f"Posterior medians with equal-tailed credible intervals; family {family}. The sample size "
        "is the expected number of infections in the pool, not all of which have a known exposure."
    )
    return " ".join(notes)


def to_epiparameter(result: Result) -> bytes:
    """A list of one entry, as the library's own file is a list. A pool never names its disease."""
    publication, draws = result.publication, result.posterior.draws
    family = publication.report["model"]["families"]["incubation"]
    named = {name: draws.quantities[f"incubation.{name}"] for name in ("mean", "sd", "median")}
    infections = round(publication.report["evidence"]["infections"])
    entry = {
        "disease": "Unspecified",
        "pathogen": None,
        "epi_name": "incubation period",
        "probability_distribution": {
            "prob_distribution": _R_NAMES.get(family),
            "parameters": _with_intervals(_parameters(family, draws.parameters)),
            "offset": 0,
        },
        "summary_statistics": {
            **_with_intervals(named),
            "quantile_values": [_rounded(float(np.median(draws.quantities["incubation.p95"])))],
            "quantile_names": ["95"],
        },
        "citation": {
            "author": [{"given": f"epipool {version('epipool')}", "family": None}],
            "title": f"Pool {publication.pool}, round {publication.round}, {result.date}",
            "journal": "Unpublished",
            "year": result.date.year,
            "doi": "",
        },
        "metadata": {
            "units": "days",
            "sample_size": infections if infections > 0 else None,
            "extrinsic": False,
            "inference_method": "bayesian",
        },
        "method_assessment": {
            "truncation": None,
            "discretised": False,
            "censored": True,
            "right_truncated": None,
            "phase_bias_adjusted": None,
        },
        "notes": _notes(result, family),
    }
    return (json.dumps([entry], indent=2) + "\n").encode()
