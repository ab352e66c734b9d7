"""A round's draws, with the prior's beside them, and the summaries that are read from them.

This needs NumPy alone, so the web process can open a stored round.
"""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.families.model import Model
from epipool_models.protocol import legacy
from epipool_models.quadratic.layout import Layout, Span

VERSION = 3

# A posterior whose CDF is nowhere further than this from the prior's is reported as the prior's.
# Sampling noise alone reaches about half of it.
PRIOR_ONLY_DISTANCE = 0.12
_TIED = 0.3  # a correlation; among the fewest draws that a round has, noise reaches about 0.2

# These shift with the incubation period even when nothing is known of transmission.
_NEED_SHEDDING_TIMES = (
    "generation_time.mean",
    "shedding.presymptomatic_share",
    "serial_interval.mean",
    "serial_interval.sd",
)


@dataclass(frozen=True)
class Draws:
    """Every array's first axis is the draw, chain after chain."""

    parameters: Mapping[str, Floats]
    quantities: Mapping[str, Floats]
    values: Floats  # (draws, the layout's values)


def infected_by(incubation: Floats, span: Span) -> Floats:
    """`(draws, lags)`: the chance that exposure came before each of these steps since onset."""
    return np.asarray(incubation @ (np.add.outer(np.arange(incubation.shape[1]), span.lags) > 0))


def curve_draws(layout: Layout, values: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Each reported curve as `(days, (draws, days))`."""
    parts = layout.split(values)
    incubation = parts["incubation"]
    curves: dict[str, tuple[Any, Floats]] = {
        "incubation": (np.arange(layout.incubation_steps) * layout.step, incubation),
        "shedding": (layout.shedding.lags * layout.step, -np.expm1(-parts["shedding_hazard"])),
    }
    for kind, span in layout.tests:
        sensitivity, false_positive = (
            parts[f"sensitivity.{kind}"],
            parts[f"false_positive_rate.{kind}"],
        )
        steps = max(span.first_step + span.steps, 2)
        # The curve's excess over a false positive, spread over the incubation period.
        positive = np.repeat(false_positive, steps, axis=1)
        for step in range(1, steps):
            index = step - np.arange(layout.incubation_steps) - span.first_step
            covered = (index >= 0) & (index < span.steps)
            excess = sensitivity[:, index[covered]] - false_positive
            positive[:, step] += np.sum(incubation[:, covered] * excess, axis=1)
        curves[f"sensitivity.{kind}.since_onset"] = (span.lags * layout.step, sensitivity)
        observed = false_positive + infected_by(incubation, span) * (sensitivity - false_positive)
        curves[f"sensitivity.{kind}.observed_since_onset"] = (span.lags * layout.step, observed)
        curves[f"sensitivity.{kind}.since_exposure"] = (np.arange(steps) * layout.step, positive)
    return curves


def mean_shedding_step(layout: Layout, values: Floats) -> Floats:
    """For each draw, in steps since onset."""
    hazard = layout.split(values)["shedding_hazard"]
    return np.asarray(hazard @ layout.shedding.lags / (hazard.sum(axis=1) + 1e-300))


def describe(draws: Floats) -> dict[str, Any]:
    """The mean, SD and equal-tailed 95% interval over the first axis, ready for JSON."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    found = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return {name: value.tolist() for name, value in found.items()}


def is_fixed(row: Mapping[str, Any]) -> bool:
    """Whether what `describe` gave has no spread beyond rounding."""
    return bool(row["sd"] <= 1e-9 * abs(row["mean"]))


def is_prior_only(posterior: Floats, prior: Floats) -> bool:
    both = [np.sort(posterior), np.sort(prior)]
    first, second = (np.searchsorted(d, np.concatenate(both)) / len(d) for d in both)
    return bool(np.abs(first - second).max() < PRIOR_ONLY_DISTANCE)


@dataclass(frozen=True)
class Posterior:
    """The posterior over θ that the server publishes (Tang 2020, section 4.2), as draws."""

    model: Model
    draws: Draws
    prior: Draws
    diverging: Any  # (chains, draws of each), true where the sampler diverged
    epidemic: Mapping[str, Any] = field(default_factory=dict)  # as `epidemic_of` gives it

    @cached_property
    def standard(self) -> Floats:
        """`(draws, parameters)`, on the scale where the prior is standard normal."""
        draws, unknown = self.draws.parameters, np.zeros(len(self.draws.values))
        priors = self.model.parameters.items()  # a stored round may lack the latest
        return np.column_stack([p.standard(draws[n]) if n in draws else unknown for n, p in priors])

    def only(self, kept: Any) -> "Posterior":
        """`kept` is `(chains, draws of each)`, and numbers the draws of all chains as one run."""
        rows, draws = kept.ravel(), self.draws
        parameters, quantities = (
            {name: each[rows] for name, each in named.items()}
            for named in (draws.parameters, draws.quantities)
        )
        thinned = Draws(parameters, quantities, draws.values[rows])
        return replace(self, draws=thinned, diverging=self.diverging.ravel()[kept])

    def summary(self) -> dict[str, dict[str, Any]]:
        """Each quantity's `mean`, `sd`, `lower` and `upper`, and whether it is `prior_only`."""
        summary = {
            key: describe(draws) | {"prior_only": is_prior_only(draws, self.prior.quantities[key])}
            for key, draws in self.draws.quantities.items()
        }
        timing, before = (
            mean_shedding_step(self.model.layout, d.values) for d in (self.draws, self.prior)
        )
        # Serial intervals may leave the timing as wide as it was, and tie it to incubation.
        both = np.cov(timing, self.draws.quantities["incubation.mean"])
        if is_prior_only(timing, before) and both[0, 1] ** 2 <= _TIED**2 * both.diagonal().prod():
            for key in summary.keys() & _NEED_SHEDDING_TIMES:
                summary[key]["prior_only"] = True
        return summary

    def curves(self) -> dict[str, dict[str, Any]]:
        """Each curve's `day`, `mean`, `sd`, `lower` and `upper`, as lists."""
        return {
            name: {"day": days.tolist(), **describe(draws)}
            for name, (days, draws) in curve_draws(self.model.layout, self.draws.values).items()
        }

    def encode(self, model_document: Mapping[str, Any]) -> bytes:
        """The stored form. `model_document` is the model as it may be shown to the public."""
        header = {
            "version": VERSION,
            "model": model_document,
            "parameters": list(self.draws.parameters),
            "quantities": list(self.draws.quantities),
            "blocks": list(self.model.layout.blocks),
            "epidemic": self.epidemic,
        }
        arrays: dict[str, Any] = {"diverging": self.diverging}
        for group, draws in (("posterior", self.draws), ("prior", self.prior)):
            arrays[f"{group}_parameters"] = np.array(list(draws.parameters.values()))
            arrays[f"{group}_quantities"] = np.array(list(draws.quantities.values()))
            arrays[f"{group}_values"] = draws.values.astype(np.float32)
        file = io.BytesIO()
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)
        return file.getvalue()

    @classmethod
    def decode(cls, data: bytes) -> "Posterior":
        """Read what any release's `encode` gave."""
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].item())
            if header["version"] not in range(1, VERSION + 1):
                raise FormatError(
                    f"this release reads rounds of version 1 to {VERSION}, not {header['version']}"
                )
            model, version = Model.from_json(header["model"]), header["version"]
            layout = model.layout
            names = header.get("blocks") or [
                name for name, _ in legacy.schema(layout, version).blocks
            ]
            ends = np.cumsum([len(layout.blocks[name].basis) for name in names])[:-1]

            def by_name(values: Floats) -> Floats:
                return layout.join(dict(zip(names, np.split(values, ends, axis=1), strict=True)))

            posterior, prior = (
                Draws(
                    dict(zip(header["parameters"], arrays[f"{group}_parameters"], strict=True)),
                    dict(zip(header["quantities"], arrays[f"{group}_quantities"], strict=True)),
                    by_name(arrays[f"{group}_values"]),
                )
                for group in ("posterior", "prior")
            )
            return cls(model, posterior, prior, arrays["diverging"], header.get("epidemic", {}))
