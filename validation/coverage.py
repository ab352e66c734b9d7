"""Interval coverage and risk calibration, over outbreaks whose truth is drawn from the prior."""

from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.simulation import Assay, Disease, Plateau, Screening, Town, simulate_outbreak
from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
from epipool_models.layout import Layout
from epipool_server.refit import Refitter
from epipool_server.refit.posterior import describe

TOWN = Town(people=500, days=35, strangers=3.0, screening=Screening(daily_rate=0.08))

# The default priors, but for the outbreak's start and the longest incubation periods: a town this
# small would otherwise often see no case, or none of their onsets.
MODEL = Model(
    Layout(tests=(("pcr", DEFAULT_TEST_SPAN),)),
    priors={"seeding": (0.03, 0.1), "incubation.mean": (2.0, 10.0), "incubation.cv": (0.2, 0.7)},
)


def draw_disease(model: Model, rng: np.random.Generator) -> Disease:
    drawn = {name: prior.draw(rng) for name, prior in model.parameters.items()}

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
    outbreak = simulate_outbreak(draw_disease(MODEL, rng), TOWN, rng)
    options = FitOptions(MODEL, keep_layout=True, risks=True, seed=seed)
    fit = fit_study(outbreak.study, options, refitter)
    posterior = fit.result.posterior
    assert fit.risks is not None
    return {
        "truth": outbreak.truth,
        "summary": posterior.summary(),
        "prior": {key: describe(draws) for key, draws in posterior.prior.quantities.items()},
        "diagnostics": fit.result.diagnostics,
        "risks": fit.risks.round(5).tolist(),
        "infected": np.isfinite(outbreak.exposure_day).tolist(),
    }
