"""Diseases for a trial, drawn from a fitted posterior."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from epipool.authoring.fetch import load_posterior
from epipool.errors import InputError
from epipool.simulation import Assay, Disease, Plateau
from epipool.simulation.incubation import FAMILIES
from epipool_server.reports.exports.netcdf import as_arviz, parameter_draws

_EDGES = ("start", "duration", "rise", "fall")
_SETTINGS = {
    "incubation_mean": "incubation.mean",
    "incubation_cv": "incubation.cv",
    "shedding_amount": "shedding.amount",
    "asymptomatic_share": "asymptomatic_share",
    "asymptomatic_ratio": "shedding.asymptomatic_ratio",
    "top_fifth_share": "shedding.top_fifth_share",
    "weight_exponent": "weight_exponent",
}


def _opened(source: str) -> Any:
    if source.lower().startswith(("http://", "https://")):
        return load_posterior(source)
    path = Path(source, "posterior.nc") if Path(source).is_dir() else Path(source)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        found = as_arviz(data)
        json.loads(found.posterior.attrs["model"])
    except (AttributeError, KeyError, OSError, ValueError):
        raise InputError(f"{path} is not a posterior.nc from epipool fit or export") from None
    return found


def draw_diseases(
    source: str, usual: Disease, seeds: Sequence[int]
) -> tuple[list[Disease], list[str]]:
    """One for each seed, and what to warn of. The town's own rates stay those of `usual`."""
    posterior = _opened(source).posterior
    families, draws = json.loads(posterior.attrs["model"])["families"], parameter_draws(posterior)
    kinds = [curve.partition(".")[2] for curve in families if curve.startswith("sensitivity.")]
    for curve, family in families.items():
        known = FAMILIES if curve == "incubation" else ("plateau",)
        if family not in known:
            raise InputError(
                f"{source}: the simulator's {curve} is {' or '.join(known)}, not {family}"
            )

    def disease(row: int) -> Disease:
        def plateau(curve: str) -> Plateau:
            return Plateau(*(draws[f"{curve}.{name}"][row] for name in _EDGES))

        tests = tuple(
            Assay(
                f"kind{number}" if not kind.isalnum() else kind.lower(),
                draws[f"sensitivity.{kind}.level"][row],
                plateau(f"sensitivity.{kind}"),
                draws[f"specificity.{kind}"][row],
            )
            for number, kind in enumerate(kinds)
        )
        settings: dict[str, Any] = {name: draws[key][row] for name, key in _SETTINGS.items()}
        return replace(
            usual,
            incubation=families["incubation"],
            shedding=plateau("shedding"),
            tests=tests or usual.tests,
            **settings,
        )

    warnings = [f"its fit is not settled: {c}" for c in json.loads(posterior.attrs["causes"])]
    if guessed := [
        k
        for k, each in posterior.items()
        if each.ndim == 2 and each.attrs.get("prior_only") and each.std() > 0
    ]:
        warnings.append(
            f"these are drawn from the prior, as no data informed them: {', '.join(guessed)}"
        )
    warnings += ["it has no kind of test, so the simulator's PCR is used"] * (not kinds)
    count = len(draws["asymptomatic_share"])
    rows = (int(np.random.default_rng([seed, 7]).integers(count)) for seed in seeds)
    return [*map(disease, rows)], warnings
