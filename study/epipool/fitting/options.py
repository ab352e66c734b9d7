"""A fit's options from what a user gives, on the command line or in Python."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epipool.fitting.fit import FitOptions
from epipool.fitting.network_phones import SyncHabits
from epipool_models.families.disease_prior import Reporting
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.families.model_file import read_model
from epipool_models.quadratic.layout import Layout


def options_for_model(
    file: Path | None,
    incubation: str | None,
    priors: Mapping[str, Any],
    threshold: float | None,
    default_threshold: float = 0.0,
    reporting: Reporting | None = None,
) -> FitOptions:
    """The other arguments override the model file. One that sets any of the grid keeps it all."""
    model = Model(threshold=default_threshold)
    if file:
        model = read_model(file, default_threshold=default_threshold)
    if incubation:
        model = model.with_family("incubation", incubation)
    if threshold is not None:
        model = replace(model, threshold=threshold)
    if reporting == "complete":  # a file that `model show` printed has priors for the habits
        model = replace(
            model, priors={n: p for n, p in model.priors.items() if n not in model.habits}
        )
    model = replace(
        model, priors={**model.priors, **priors}, reporting=reporting or model.reporting
    )
    spans = {span for _, span in model.layout.tests} - {DEFAULT_TEST_SPAN}
    keep_layout = bool(spans) or replace(model.layout, tests=()) != Layout()
    return FitOptions(model, keep_layout, habits=SyncHabits(threshold=model.threshold))
