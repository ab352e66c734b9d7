"""A fit's options from what a user gives, on the command line or in Python."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from epipool.fitting.fit import FitOptions
from epipool.fitting.network_phones import Habits
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.families.model_file import read_model
from epipool_models.quadratic.layout import Layout


def options_for_model(
    file: Path | None,
    incubation: str | None,
    priors: Mapping[str, tuple[float, float]],
    threshold: float | None,
    default_threshold: float = 0.0,
) -> FitOptions:
    """The other arguments override the model file. One that sets any of the grid keeps it all."""
    model = Model(threshold=default_threshold)
    if file:
        model = read_model(file, default_threshold=default_threshold)
    if incubation:
        model = model.with_family("incubation", incubation)
    if threshold is not None:
        model = replace(model, threshold=threshold)
    model = replace(model, priors={**model.priors, **priors})
    spans = {span for _, span in model.layout.tests} - {DEFAULT_TEST_SPAN}
    keep_layout = bool(spans) or replace(model.layout, tests=()) != Layout()
    return FitOptions(model, keep_layout, habits=Habits(threshold=model.threshold))
