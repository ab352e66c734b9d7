"""Whether a pool notices a new variant, and keeps quiet when there is none.

Each town's phones send once a week, and the server's own refit and guard take their sums.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, make_phones, model_for
from epipool.fitting.pools import DirectPool
from epipool.fitting.rounds import run_rounds
from epipool.fitting.start import with_start
from epipool.simulation import Disease, Town
from epipool_models.families.model import Model
from epipool_server.refit import RefitState, Refitter
from epipool_server.refit.effort import LAPLACE
from epipool_server.rounds.guard import Guard
from validation.live import live_rounds
from validation.results import Results, table
from validation.towns import Setting

# Outside exposure keeps the outbreak at about 350 infections a week.
_STEADY = Disease(seeding=0.01, background_rate=0.001)
_TOWN = Town(people=7000, days=70, strangers=3.5)
_OPENED, _CHANGE_DAY, _NEW_MEAN = 21, 35, 3.3
STEADY = Setting(_STEADY, _TOWN)
CHANGING = Setting(
    replace(_STEADY, change=(_CHANGE_DAY, replace(_STEADY, incubation_mean=_NEW_MEAN))),
    replace(_TOWN, days=_CHANGE_DAY + 28),
)
# No constant was chosen on these.
SEEDS = {"changing": range(2100, 2110), "steady": range(2110, 2120)}
_KEYS = ("incubation.mean", "asymptomatic_share", "generation_time.mean", "sensitivity.pcr.peak")


def weekly(setting: Setting, seed: int, refitter: Refitter) -> dict[str, Any]:
    """The pool has converged on the first three weeks, and then has one round a week."""
    outbreak, options = setting.outbreak(seed), FitOptions(Model(reporting="complete"))
    study, first = outbreak.study, outbreak.study.until(_OPENED)
    pool = DirectPool(with_start(model_for(study, options), first), refitter, seed)
    phones = make_phones(first, pool.model.layout, options, pool.today)
    run_rounds(pool, phones, 6, np.random.default_rng(seed), lambda *_: None, LAPLACE)
    days = range(_OPENED + 7, setting.town.days + 1, 7)
    weeks = list(live_rounds(study, pool, _OPENED, days, Guard(armed=True)))
    last = weeks[-1]
    single = refitter.refit(
        pool.model, last.pooled, last.previous, last.day, RefitState(last.state.step)
    ).publication.report
    infections = float(np.isfinite(outbreak.exposure_day).sum() / setting.town.days * 7)
    return {
        "weeks": [each.to_json() for each in weeks],
        "single": single["summary"],
        "infections": infections,
    }


def _changing_row(seed: int, town: dict[str, Any]) -> list[object]:
    weeks = town["weeks"][-4:]
    told = [n for n, week in enumerate(weeks, 1) if any("incub" in k for k in week["changes"])]
    means = (week["summary"]["incubation.mean"] for week in weeks)
    return [
        seed,
        f"{town['infections']:.0f}",
        min(told, default="no"),
        *("{mean:.2f} ± {sd:.2f}".format(**row) for row in means),
        sum(week["held"] for week in town["weeks"]),
    ]


def _steady_row(seed: int, town: dict[str, Any]) -> list[object]:
    weeks = town["weeks"]
    return [
        seed,
        f"{town['infections']:.0f}",
        ", ".join(sorted({key for week in weeks for key in week["changes"]})) or "none",
        *(f"{weeks[-1]['summary'][k]['sd'] / town['single'][k]['sd']:.2f}" for k in _KEYS),
        sum(week["held"] for week in weeks),
    ]


def report(results: Results, refitter: Refitter) -> str:
    rows: dict[str, list[list[object]]] = {"changing": [], "steady": []}
    for pair in zip(*SEEDS.values(), strict=True):
        for name, setting, row, seed in zip(
            rows, (CHANGING, STEADY), (_changing_row, _steady_row), pair, strict=True
        ):
            town = results.get(f"variants {seed}", partial(weekly, setting, seed, refitter))
            rows[name].append(row(seed, town))
    after, held = [f"the mean after week {n}" for n in range(1, 5)], "held or failed"
    ratios = [f"SD of `{key}`, over one period's" for key in _KEYS]
    return "\n".join(
        [
            table(
                ["seed", "infections a week", "reported in week", *after, held], rows["changing"]
            ),
            table(["seed", "infections a week", "reported", *ratios, held], rows["steady"]),
        ]
    )
