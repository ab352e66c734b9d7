"""Interval coverage and risk calibration, over outbreaks whose truth is drawn from the prior."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epipool.fitting.fit import FitOptions, fit_study
from epipool.fitting.network_phones import SyncHabits
from epipool.simulation import Assay, Disease, Plateau, Town, simulate_outbreak
from epipool_models.curves import Floats
from epipool_models.families.model import DEFAULT_TEST_SPAN, DEFAULT_THRESHOLD, Model
from epipool_models.quadratic.layout import Layout
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import MAX_BEYOND_SPAN
from epipool_server.refit.posterior import describe
from validation.results import Results, coverable, table

SEEDS = range(500, 536)
_PLOTTED = ("incubation.mean", "shedding.total", "sensitivity.pcr.peak")

_PHONES, _LEAST_UPTAKE = 600, 0.3
TOWN = Town(days=30)

# The default priors, but for the outbreak's start and the longest incubation periods: a town this
# small would otherwise often see no case, or none of their onsets.
MODEL = Model(
    Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)),
    priors={"seeding": (0.03, 0.1), "incubation.mean": (2.0, 10.0), "incubation.cv": (0.2, 0.7)},
    reporting="complete",
)


def draw_disease(model: Model, rng: np.random.Generator) -> Disease:
    drawn = {
        name: float(prior.at(rng.standard_normal())) for name, prior in model.parameters.items()
    }

    def plateau(curve: str) -> Plateau:
        return Plateau(
            *(drawn[f"{curve}.{name}"] for name in ("start", "duration", "rise", "fall"))
        )

    return Disease(
        incubation_mean=drawn["incubation.mean"],
        incubation_cv=drawn["incubation.cv"],
        shedding_amount=drawn["shedding.amount"],
        shedding=plateau("shedding"),
        asymptomatic_share=drawn["asymptomatic_share"],
        asymptomatic_ratio=drawn["shedding.asymptomatic_ratio"],
        top_fifth_share=drawn["shedding.top_fifth_share"],
        background_rate=drawn["background_rate"],
        seeding=drawn["seeding"],
        earlier_rate=drawn["earlier_rate"],
        false_onset_rate=drawn["false_onset_rate"],
        false_onset_spread=drawn["false_onset_spread"],
        tests=tuple(
            Assay(
                kind,
                drawn[f"sensitivity.{kind}.level"],
                plateau(f"sensitivity.{kind}"),
                drawn[f"specificity.{kind}"],
            )
            for kind in model.layout.test_kinds
        ),
    )


def one_outbreak(seed: int, refitter: Refitter) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    uptake = rng.uniform(_LEAST_UPTAKE, 1)
    town = replace(TOWN, people=round(_PHONES / uptake), uptake=uptake)
    outbreak = simulate_outbreak(draw_disease(MODEL, rng), town, rng)
    habits = SyncHabits(DEFAULT_THRESHOLD)
    options = FitOptions(MODEL, keep_layout=True, risks=True, habits=habits, seed=seed)
    fit = fit_study(outbreak.study, options, refitter)
    if fit.result.diagnostics["beyond_span"] > MAX_BEYOND_SPAN:
        longer = replace(MODEL, layout=replace(MODEL.layout, incubation_steps=55))
        fit = fit_study(outbreak.study, replace(options, model=longer), refitter)
    posterior = fit.result.posterior
    assert fit.risks is not None
    incidence = posterior.epidemic["curves"]["incidence"]
    exposed = outbreak.exposure_day + fit.calendar.shift
    cases = np.sum(np.c_[incidence["day"]] == exposed, axis=1)
    return {
        "uptake": uptake,
        "incidence covered": (
            (incidence["lower"] <= cases) & (cases <= incidence["upper"])
        ).tolist(),
        "truth": coverable(outbreak.truth),
        "summary": posterior.summary(),
        "prior": {key: describe(draws) for key, draws in posterior.prior.quantities.items()},
        "diagnostics": fit.result.diagnostics,
        "risks": fit.risks.round(5).tolist(),
        "infected": np.isfinite(outbreak.exposure_day).tolist(),
    }


def _covered(outbreak: dict[str, Any], key: str) -> bool:
    row = outbreak["summary"][key]
    return bool(row["lower"] <= outbreak["truth"][key] <= row["upper"])


def _width(row: dict[str, float]) -> float:
    return row["upper"] - row["lower"]


def _deciles(outbreaks: list[dict[str, Any]]) -> Floats:
    """`(10, 2)`: predicted and observed infection, in tenths of all people by risk."""
    pairs = np.concatenate([np.column_stack([o["risks"], o["infected"]]) for o in outbreaks])
    ranked = pairs[np.argsort(pairs[:, 0], kind="stable")]
    return np.array([tenth.mean(axis=0) for tenth in np.array_split(ranked, 10)])


def calibration_table(outbreaks: list[dict[str, Any]]) -> str:
    predicted, observed = ([f"{share:.3f}" for share in column] for column in _deciles(outbreaks).T)
    return table(
        ["decile", *"123456789", "10"], [["predicted", *predicted], ["observed", *observed]]
    )


def _plot(outbreaks: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(13, 3.4), layout="constrained")
    *panels, calibration = figure.subplots(1, 4)
    for axes, key in zip(panels, _PLOTTED, strict=True):
        truth = np.array([o["truth"][key] for o in outbreaks])
        lower, upper = np.array(
            [[o["summary"][key][end] for o in outbreaks] for end in ("lower", "upper")]
        )
        hit = (lower <= truth) & (truth <= upper)
        axes.vlines(truth[hit], lower[hit], upper[hit], color="#0072b2", label="covers")
        axes.vlines(
            truth[~hit], lower[~hit], upper[~hit], color="#d55e00", linewidth=3, label="misses"
        )
        axes.plot(*[[truth.min(), truth.max()]] * 2, color="grey", linewidth=1)
        axes.set(title=key, xlabel="truth", ylabel="95% interval")
    panels[1].set(xscale="log", yscale="log")
    panels[0].legend()
    calibration.plot([0, 1], [0, 1], color="grey", linewidth=1)
    calibration.plot(*_deciles(outbreaks).T, "o", color="#0072b2")
    calibration.set(title="risk, by decile", xlabel="predicted", ylabel="observed")
    figure.savefig(path, dpi=90)


def report(results: Results, refitter: Refitter) -> str:
    outbreaks = [
        results.get(f"coverage-{seed}", partial(one_outbreak, seed, refitter)) for seed in SEEDS
    ]
    keys = list(outbreaks[0]["truth"])
    rows = []
    for key in keys:
        errors = [
            (o["summary"][key]["mean"] - o["truth"][key]) / o["summary"][key]["sd"]
            for o in outbreaks
        ]
        widths = [_width(o["summary"][key]) / _width(o["prior"][key]) for o in outbreaks]
        covered = np.mean([_covered(o, key) for o in outbreaks])
        rows.append(
            [
                f"`{key}`",
                f"{covered:.0%}",
                f"{np.sqrt(np.mean(np.square(errors))):.2f}",
                f"{np.mean(widths):.2f}",
            ]
        )
    overall = np.mean([_covered(o, key) for o in outbreaks for key in keys])
    settled = sum(o["diagnostics"]["settled"] for o in outbreaks)
    days = np.mean([day for o in outbreaks for day in o["incidence covered"]])
    _plot(outbreaks, results.folder / "coverage.png")
    return "\n".join(
        [
            f"{settled} of {len(outbreaks)} settled. All keys together: {overall:.1%} covered.",
            f"The intervals for daily incidence cover on {days:.1%} of days.\n",
            table(["key", "covered", "RMS error, in SDs", "mean width, over the prior's"], rows),
            calibration_table(outbreaks),
        ]
    )
