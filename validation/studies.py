"""Studies of independent records: against centralised fits, published figures and the truth."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epipool.fitting.fit import FitOptions, fit_study
from epipool.fitting.strata import differences
from epipool.records import Study
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool.simulation.pairs import PairList, simulate_pairs
from epipool.tables import ReadOptions, read_study
from epipool.tables.assemble import assemble_study
from epipool.tables.frames import frame_source
from epipool_models.families.model import Model
from epipool_server.refit import Refitter
from validation.centralised import centralised_fit
from validation.published import data_folder
from validation.references import pairs_fit, tested_cases_fit
from validation.results import Results, interval, table

RABIES = Path(__file__).parents[1] / "tests" / "studies" / "cases" / "rabies.csv"
PAIRS = ReadOptions(
    {
        "infector_onset": "t_s1",
        "infectee_onset": "t_s2",
        "infector_exposure_start": "t_i1L",
        "infector_exposure_end": "t_i1R",
        "infectee_exposure_start": "t_i2L",
        "infectee_exposure_end": "t_i2R",
    }
)
KUCIRKA = ReadOptions(
    {"days_since_onset": "day", "kind": ""}, where=("test=RT_PCR*", "study!=Danis_no_4")
)
_KUCIRKA_FIGURES = {0: "0.61 (0.35-0.82)", 3: "0.81 (0.71-0.88)"}
_REFERENCE_DRAWS = 10_000  # in each of four chains
_REPEATS = 40
_PAIR_KEYS = ("generation_time.mean", "shedding.presymptomatic_share", "serial_interval.mean")


def against_centralised(study: Study, family: str, refitter: Refitter) -> list[str]:
    options = FitOptions(Model().with_family("incubation", family))
    exact = fit_study(study, options, refitter).result
    pooled = fit_study(study, replace(options, exact=False), refitter).result
    if study.people.infector_onset is not None:
        reference = pairs_fit(study, exact.posterior.model, _REFERENCE_DRAWS // 4)
    elif study.tests.kind:
        reference = tested_cases_fit(study, exact.posterior.model, _REFERENCE_DRAWS)
    else:
        reference = centralised_fit(study, family)
    errors = (reference.errors(each.posterior.summary()) for each in (exact, pooled))
    return [family, *(text for mean, sd in errors for text in (f"{mean:.2f}", f"{sd:.1%}"))]


def kucirka(data: Path, refitter: Refitter) -> list[list[str]]:
    result = fit_study(read_study(data / "kucirka", KUCIRKA), FitOptions(), refitter).result
    curve = result.posterior.curves()["sensitivity.test.since_onset"]
    return [
        [str(day), interval({k: v[curve["day"].index(day)] for k, v in curve.items()}), figure]
        for day, figure in _KUCIRKA_FIGURES.items()
    ]


def simulated_pairs(seed: int, refitter: Refitter) -> dict[str, Any]:
    outbreak = simulate_pairs(Disease(), PairList(), np.random.default_rng(seed))
    result = fit_study(outbreak.study, FitOptions(seed=seed), refitter).result
    summary, truth = result.posterior.summary(), outbreak.truth
    covered = {k: summary[k]["lower"] <= truth[k] <= summary[k]["upper"] for k in _PAIR_KEYS}
    return covered | {"settled": not result.causes}


def variants(seed: int, refitter: Refitter) -> dict[str, Any]:
    """Three of 300 cases each: two are alike, and the third's incubation is a day shorter."""
    rng, posteriors = np.random.default_rng(seed), {}
    for name, mean in (("first", 5.5), ("alike", 5.5), ("shorter", 4.5)):
        study = simulate_cases(Disease(incubation_mean=mean), CaseList(300), rng).study
        posteriors[name] = fit_study(study, FitOptions(seed=seed), refitter).result.posterior
    alike, shorter = (row["summary"]["incubation.mean"] for row in differences(posteriors)[:2])
    return {
        "equal variants: covers zero": alike["lower"] < 0 < alike["upper"],
        "a day apart: told apart": shorter["upper"] < 0,
        "a day apart: covers the day": shorter["lower"] < -1 < shorter["upper"],
    }


def daily_swabs(seed: int, refitter: Refitter) -> dict[str, Any]:
    """Fifteen people, each positive until they clear after a lognormal time."""
    clearing, people, days = stats.lognorm(0.45, scale=14), 15, 31
    cleared = clearing.rvs(people, random_state=np.random.default_rng([seed, 2]))
    rows = [(f"p{i}", day, day < end) for i, end in enumerate(cleared) for day in range(days)]
    frame = pd.DataFrame(rows, columns=["id", "days_since_onset", "result"])
    study = assemble_study({"people": frame_source("swabs", frame)}, [], ReadOptions())
    posterior = fit_study(study, FitOptions(seed=seed), refitter).result.posterior
    curve = posterior.curves()["sensitivity.test.since_onset"]
    return {
        f"daily swabs: day {day}": bool(
            curve["lower"][at] <= clearing.sf(day) <= curve["upper"][at]
        )
        for day in (7, 10, 14, 20)
        for at in [curve["day"].index(day)]
    }


def report(results: Results, refitter: Refitter) -> str:
    text = "Set EPIPOOL_DATA to the folder of published data sets to include them.\n"
    if data := data_folder():
        lauer = read_study(data / "lauer" / "cases.csv")
        studies = [("lauer", lauer, family) for family in ("lognormal", "gamma", "weibull")]
        studies += [(name, read_study(data / name), "lognormal") for name in ("mpox", "hellewell")]
        studies += [("rabies", read_study(RABIES), "lognormal")]
        studies += [("pairs", read_study(data / "pairs", PAIRS), "lognormal")]
        rows = [
            [name, *results.get(f"exact {name} {f}", partial(against_centralised, s, f, refitter))]
            for name, s, f in studies
        ]
        text = table(["data", "family", "error, SDs", "in SD", "pool alone, SDs", "in SD"], rows)
        figures = results.get("kucirka", partial(kucirka, data, refitter))
        text += "\n" + table(["days since onset", "PCR positive", "published"], figures)
    rows = []
    for repeat in (simulated_pairs, variants, daily_swabs):
        runs = [
            results.get(f"{repeat.__name__} {seed}", partial(repeat, seed, refitter))
            for seed in range(_REPEATS)
        ]
        rows += [[key, f"{sum(run[key] for run in runs)} of {_REPEATS}"] for key in runs[0]]
    return text + "\n" + table(["simulated", "held in"], rows)
