"""Whether the model fits the pool's evidence (docs/method.md).

A misfit is a finding if it is both beyond chance and large, so a large pool is not flagged for a
trivial one.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.prior import Z95
from epipool_models.quadratic.calibration import (
    CHANCES,
    DELAYS,
    DELAYS_END,
    OF_ONSETS,
    OF_POSITIVES,
)
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.surface import Surface

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel

# Judgements, checked by `python -m validation misfit drawn-habits`.
_BEYOND_CHANCE, _IF_ONE_SIDED = 3.5, 3.0  # standard errors
# A share of the predicted count, or the change in the logarithm or the log odds of a parameter.
_LARGE = 0.15


def _rows(
    labels: list[str], observed: Floats, mean: Floats, variance: Floats
) -> list[dict[str, Any]]:
    sd = np.sqrt(np.maximum(variance, 0))
    columns = {"observed": observed, "mean": mean, "sd": sd}
    columns |= {"lower": np.maximum(mean - Z95 * sd, 0), "upper": mean + Z95 * sd}
    return [
        {"bin": label} | {name: round(float(each[at]), 3) for name, each in columns.items()}
        for at, label in enumerate(labels)
    ]


def calibration_of(pooled: Likelihood, step: float) -> dict[str, list[dict[str, Any]]]:
    """For each bin that has any, the `observed` count beside its prediction."""
    tests, positives, due = np.reshape([*map(pooled.tally, OF_POSITIVES)], (3, -1))
    labels = [f"{a:.0%} to {b:.0%}" for a, b in zip(CHANCES, [*CHANCES[1:], 1], strict=True)]
    rows = _rows(labels, positives, due, due * (1 - due / np.maximum(tests, 1)))
    of_positives = [r | {"tested": round(n)} for r, n in zip(rows, tests, strict=True) if n > 0.5]
    spans = list(zip(DELAYS, [*DELAYS[1:], DELAYS_END], strict=True))
    labels = [f"{a * step:g} to {(b - 1) * step:g}" for a, b in spans]
    rows = _rows(labels, *np.reshape([*map(pooled.tally, OF_ONSETS)], (3, -1)))
    of_onsets = [
        row | {"day": (a + b - 1) / 2 * step, "days": (b - a) * step}
        for row, (a, b) in zip(rows, spans, strict=True)
    ]
    found = {"positives": of_positives, "onsets": of_onsets * any(row["mean"] for row in rows)}
    return {name: rows for name, rows in found.items() if rows}


def calibration_findings(calibration: Mapping[str, list[dict[str, Any]]]) -> Iterator[Finding]:
    wording = {
        "positives": (
            "Of tests given a chance of {bin}, {observed:,.0f} were positive",
            "Treat the sensitivity of tests and the asymptomatic share with care.",
        ),
        "onsets": (
            "{bin} days after contact with a case, {observed:,.0f} onsets were reported",
            "Compare other incubation families, and widen any narrow prior on the timings.",
        ),
    }
    for name, rows in calibration.items():
        # One more than the variance, so that a single rare event is not beyond chance.
        errors = [abs(row["observed"] - row["mean"]) / math.hypot(row["sd"], 1) for row in rows]
        large = [abs(row["observed"] - row["mean"]) > _LARGE * row["mean"] for row in rows]
        worst = int(np.argmax(np.multiply(errors, large)))
        if large[worst] and errors[worst] > _BEYOND_CHANCE:
            (seen, action), row = wording[name], rows[worst]
            yield Finding(
                "misfit",
                f"{seen.format(**row)}, and the model predicted {row['mean']:,.0f}.",
                action,
                f"That is {errors[worst]:.1f} standard errors out.",
                blocking=False,
            )


def _score_test(surface: Surface, at: Floats, free: Floats, tested: Floats) -> tuple[float, float]:
    """Rao's statistic for a move along `tested`, and the move that the evidence asks for.

    `at` is the mode, and `free` is the Jacobian of the parameters that would adjust to it.
    """
    shared = free @ surface.precision @ tested
    precision = free @ surface.precision @ free.T + np.eye(len(free))
    left = tested @ surface.precision @ tested - shared @ np.linalg.solve(precision, shared)
    # With one more, a direction that the evidence hardly sees cannot stand out.
    information = max(float(left), 0) + 1
    score = float(tested @ (surface.gradient - surface.precision @ (at - surface.centre)))
    return score / math.sqrt(information), score / information


def score_findings(prepared: "PreparedModel", surface: Surface, mode: Floats) -> Iterator[Finding]:
    """Tests of complete reporting, and of each parameter that the model fixes."""
    from epipool_server.refit.log_density import CurveMap  # imports PyMC

    model = prepared.model
    at, free = prepared.curves.coordinates_with_jacobian(mode)
    excess = model.layout.coordinates_of(["excess_positives"]).astype(float)
    z, move = _score_test(surface, at, free, excess)
    if model.reporting == "complete" and z > _IF_ONE_SIDED and move > _LARGE:
        yield Finding(
            "misfit_reporting",
            "People with no recorded symptoms test positive more often than the model can explain, "
            "as happens when onsets or negative results go unrecorded. That overstates the "
            "asymptomatic share and the sensitivity of tests.",
            "Use --reporting self, or reporting = 'self' in the model file.",
            f"The odds of a positive are {math.exp(min(move, 20)):.1f} times those predicted, "
            f"which is {z:.1f} standard errors out.",
        )
    # Nothing can be tested on a bound, and complete reporting has no term for a habit.
    fixed = {
        name: prior.lower
        for name, prior in model.parameters.items()
        if prior.fixed and name in model.priors and prior.minimum < prior.lower < prior.maximum
    }
    if not fixed:
        return
    relaxed = replace(model, priors={n: p for n, p in model.priors.items() if n not in fixed})
    priors, point = list(relaxed.parameters.items()), mode.copy()
    places = [place for place, (name, _) in enumerate(priors) if name in fixed]
    point[places] = [priors[place][1].standard(fixed[priors[place][0]]) for place in places]
    jacobian = CurveMap(relaxed).coordinates_with_jacobian(point)[1]
    for place in places:
        name, prior = priors[place]
        scale = prior.location_and_scale[1] or 1
        z, move = _score_test(surface, at, free, jacobian[place] / scale)
        if abs(z) > _BEYOND_CHANCE and abs(move) > _LARGE:
            yield Finding(
                "misfit_fixed",
                f"The evidence calls for a {'larger' if z > 0 else 'smaller'} {name} than the "
                f"{fixed[name]:g} at which it is fixed, so other estimates bend to make up for it.",
                f"Give {name} an interval, or leave it at its default prior.",
                f"Its score is {abs(z):.1f} standard errors from zero.",
            )
