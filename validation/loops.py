"""Larger towns with little testing, where the error from housemates' loops outweighs the noise."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.simulation import Disease, Town, simulate_outbreak
from epipool_server.refit import Refitter
from validation.results import Results, interval, table

_TOWN, _DISEASE = Town(people=3000, days=30), Disease(seeding=0.02)
# None of these was used to set the size of the allowance.
TOWNS = {
    "default": (_DISEASE, _TOWN),
    "quicker disease": (
        replace(_DISEASE, incubation_mean=3.5, asymptomatic_ratio=0.3, shedding_amount=0.17),
        _TOWN,
    ),
    "more from outside": (replace(_DISEASE, background_rate=0.002, asymptomatic_ratio=1), _TOWN),
    "households of five": (
        _DISEASE,
        replace(_TOWN, household_sizes=(0, 0, 0, 0, 1), household_weight=2, strangers=2),
    ),
}
_FIRST_SEED = 100
_Z95 = 1.96


def town(name: str, seed: int, refitter: Refitter) -> dict[str, Any]:
    outbreak = simulate_outbreak(*TOWNS[name], np.random.default_rng(seed))
    result = fit_study(outbreak.study, FitOptions(max_rounds=10), refitter).result
    return {**result.publication.report, "truth": outbreak.truth, "diagnostics": result.diagnostics}


def _cell(found: dict[str, Any], key: str) -> tuple[str, bool, bool]:
    """The text, and whether the truth is covered as reported and as sampled."""
    truth, row, sampled = (found[part][key] for part in ("truth", "summary", "as_sampled"))
    covered = row["lower"] <= truth <= row["upper"]
    text = f"{truth:.3g}: {interval(row)}"
    return (
        text if covered else f"**{text}**",
        covered,
        abs(sampled["mean"] - truth) <= _Z95 * sampled["sd"],
    )


def report(results: Results, refitter: Refitter) -> str:
    towns = [
        results.get(f"loops {name}", partial(town, name, seed, refitter))
        for seed, name in enumerate(TOWNS, _FIRST_SEED)
    ]
    cells = {key: [_cell(found, key) for found in towns] for key in towns[0]["summary"]}
    rows = [[f"`{key}`", *(text for text, *_ in row)] for key, row in cells.items()]
    rows.append(["infections", *(f"{t['evidence']['infections']:,.0f}" for t in towns)])
    rows.append(["settled", *("yes" if t["diagnostics"]["settled"] else "no" for t in towns)])
    reported, sampled = np.mean([cell[1:] for row in cells.values() for cell in row], axis=0)
    return (
        f"{table(['truth: estimate', *TOWNS], rows)}\n{reported:.0%} covered. As sampled, "
        f"{sampled:.0%} lie within {_Z95} SD of the truth.\n"
    )
