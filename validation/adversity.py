"""What happens when the world is not as the method would like it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.fitting.network_phones import SyncHabits
from epipool.records import Study
from epipool.simulation import CaseList, Disease, Screening, Town, simulate_cases, simulate_outbreak
from epipool_server.refit import Refitter
from validation.results import Results, auc_among_the_silent, interval, table

TOWN = Town(people=800, days=35, screening=Screening(daily_rate=0.06))
DISEASE = Disease(seeding=0.03, shedding_amount=0.25)
GROWTH_RATE = 0.2
_KEYS = (
    "incubation.mean",
    "shedding.total",
    "generation_time.mean",
    "asymptomatic_share",
    "sensitivity.pcr.peak",
)


def _unmatched(study: Study) -> Study:
    assert study.contacts is not None
    people = replace(study.people, household=None, household_size=None)
    contacts = replace(study.contacts, known=study.contacts.known & False)
    return replace(study, people=people, contacts=contacts)


def town(condition: str, refitter: Refitter) -> dict[str, Any]:
    uptake = 0.6 if condition == "60% uptake" else 1.0
    outbreak = simulate_outbreak(DISEASE, replace(TOWN, uptake=uptake), np.random.default_rng(0))
    study = _unmatched(outbreak.study) if condition == "no pairs matched" else outbreak.study
    habits = SyncHabits(absent_share=0.3 if condition == "30% missing each day" else 0.0)
    fit = fit_study(study, FitOptions(risks=True, habits=habits, max_rounds=12), refitter)
    assert fit.risks is not None
    infected = np.isfinite(outbreak.exposure_day)
    return {
        "truth": outbreak.truth,
        "summary": fit.result.posterior.summary(),
        "diagnostics": fit.result.diagnostics,
        "auc": auc_among_the_silent(study, fit.risks, infected),
        "infected": [float(fit.risks.mean()), float(infected.mean())],
    }


def cut_off_list(refitter: Refitter) -> list[list[str]]:
    settings = CaseList(cases=600, growth_rate=GROWTH_RATE)
    outbreak = simulate_cases(Disease(), settings, np.random.default_rng(0))
    study, rows = outbreak.study, [["truth", f"{outbreak.truth['incubation.mean']:.3g}"]]
    unaware = replace(study, people=replace(study.people, followed=study.people.followed * np.nan))
    for name, data, rate in (
        ("no correction", unaware, 0.0),
        ("`followed_to`", study, 0.0),
        ("`followed_to` and `--growth-rate`", study, GROWTH_RATE),
    ):
        posterior = fit_study(data, FitOptions(growth_rate=rate), refitter).result.posterior
        rows.append([name, interval(posterior.summary()["incubation.mean"])])
    return rows


CONDITIONS = ("as designed", "no pairs matched", "60% uptake", "30% missing each day")


def report(results: Results, refitter: Refitter) -> str:
    towns = [results.get(f"town {name}", partial(town, name, refitter)) for name in CONDITIONS]
    rows = [
        [f"`{key}`", f"{towns[0]['truth'][key]:.3g}", *(interval(t["summary"][key]) for t in towns)]
        for key in (*_KEYS, "background_rate")
    ]
    rows.append(
        [
            "share infected: estimate, truth",
            "",
            *("{:.2f}, {:.2f}".format(*t["infected"]) for t in towns),
        ]
    )
    rows.append(["AUC among the silent", "", *(f"{t['auc']:.2f}" for t in towns)])
    rows.append(["settled", "", *("yes" if t["diagnostics"]["settled"] else "no" for t in towns)])
    cases = results.get("cut-off list", partial(cut_off_list, refitter))
    return table(["", "truth", *CONDITIONS], rows) + "\n" + table(["fit", "incubation mean"], cases)
