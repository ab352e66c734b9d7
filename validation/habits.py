"""Towns whose people leave onsets and negatives unlogged, catch colds, and test as they choose."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.simulation import Disease, Habits, Screening, Town
from epipool_models.families.model import Model
from epipool_server.refit import Refitter
from validation import settling
from validation.coverage import calibration_table
from validation.results import Results, table
from validation.towns import Setting, errors, fitted

_DISEASE, _TOWN = Disease(seeding=0.02), Town(people=4400, days=30)
_COLDS = replace(_DISEASE, false_onset_rate=0.005, false_onset_spread=0.25)
_LATE = Screening(delay=0, longer=3)
# Each has about 1,000 infections.
TOWNS = {
    "none": Setting(_DISEASE, _TOWN),
    "half of onsets": Setting(_DISEASE, replace(_TOWN, habits=Habits(logged_onsets=0.5))),
    "15% of negatives": Setting(_DISEASE, replace(_TOWN, habits=Habits(logged_negatives=0.15))),
    "colds": Setting(_COLDS, _TOWN),
    "all": Setting(_COLDS, replace(_TOWN, screening=_LATE, habits=Habits(0.5, 0.15, 0.7))),
}
_SEED = 900
# Seeds, and the range of people.
SMALL, LARGE = (range(910, 940), (500, 1500)), (range(960, 990), (1500, 4400))
_KEYS = ("incubation.mean", "asymptomatic_share", "generation_time.mean", "sensitivity.pcr.peak")


def drawn(seed: int, people: tuple[int, int]) -> Setting:
    """The ranges are judgements, which take in the published figures of docs/model.md."""
    rng = np.random.default_rng([seed, 2])
    colds, spread = np.exp(rng.uniform(*np.log([0.001, 0.01]))), rng.uniform(0.05, 0.3)
    habits = Habits(rng.uniform(0.3, 0.95), rng.uniform(0.15, 0.9), rng.uniform())
    routine, prompted = rng.uniform(0.01, 0.05), rng.uniform(0.4, 0.9)
    screening = Screening(routine, prompted, int(rng.integers(2)), int(rng.integers(4)))
    return Setting(
        replace(_DISEASE, false_onset_rate=colds, false_onset_spread=spread),
        Town(people=int(rng.integers(*people)), days=30, screening=screening, habits=habits),
    )


def _row(name: str, found: dict[str, Any]) -> list[object]:
    z, diagnostics = errors(found), found["diagnostics"]
    return [
        name,
        *(f"{z[key]:+.1f}" for key in _KEYS),
        f"{found['summary']['sensitivity.pcr.peak']['sd']:.3f}",
        f"{found['evidence']['infections']:,.0f} of {sum(found['infected']):,}",
        diagnostics["rounds"],
        "yes" if diagnostics["settled"] else "no",
    ]


def report(results: Results, refitter: Refitter) -> str:
    towns = {
        name: results.get(f"habits {name}", partial(fitted, setting, seed, refitter))
        for seed, (name, setting) in enumerate(TOWNS.items(), _SEED)
    }
    work = partial(fitted, TOWNS["none"], _SEED, refitter, Model(reporting="complete"))
    complete, learnt = results.get("habits complete", work), towns["none"]["summary"]
    wider = [
        [f"`{key}`", f"{learnt[key]['sd'] / complete['summary'][key]['sd']:.2f}"]
        for key in complete["truth"]
    ]
    header = [*(f"`{key}`" for key in _KEYS), "SD of the peak", "infections", "rounds", "settled"]
    return "\n".join(
        [
            table(["habits", *header], [_row(name, found) for name, found in towns.items()]),
            table(["ideal users", "SD, over that under complete reporting"], wider),
        ]
    )


def drawn_report(
    results: Results, refitter: Refitter, size: tuple[range, tuple[int, int]] = LARGE
) -> str:
    seeds, people = size
    towns = [
        results.get(f"habits {s}", partial(fitted, drawn(s, people), s, refitter)) for s in seeds
    ]
    codes = [{each["code"] for each in town["diagnostics"]["findings"]} for town in towns]
    flagged = sum(any("misfit" in code for code in own) for own in codes)
    checked = f"The check of fit flags {flagged} of {len(towns)}.\n"
    return "\n".join([settling.tables(seeds, towns), checked, calibration_table(towns)])
