"""Whether the serial intervals of ordinary diseases settle at the default priors, and cover."""

from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study
from epipool.records import YES, People, Study, Tests
from epipool_server.refit import Refitter
from validation.results import Results, table

# The mean, the SD, and whether the distribution is gamma or normal. Neither is the model's own.
DISEASES = {
    "influenza": (2.6, 1.3, "gamma"),
    "COVID-19": (5.5, 3.5, "gamma"),
    "COVID-19, with many negative": (4.0, 4.7, "normal"),
    "Omicron": (3.2, 2.3, "normal"),
    "measles": (11.7, 2.0, "normal"),
    "Ebola": (15.0, 9.0, "gamma"),
}
_SIZES = (25, 150, 1500)


def simulated(disease: str, count: int, seed: int) -> Study:
    (mean, sd, shape), rng = DISEASES[disease], np.random.default_rng([seed, count])
    gamma = rng.gamma((mean / sd) ** 2, sd**2 / mean, count)
    intervals = gamma if shape == "gamma" else rng.normal(mean, sd, count)
    unknown, day = np.full((count, 2), np.nan), np.tile([0.0, 1.0], (count, 1))
    people = People(
        ids=tuple(map(str, range(count))),
        exposure=unknown,
        onset=day + np.floor(intervals + rng.random(count))[:, None],
        followed=unknown,
        infected=np.full(count, YES, np.int8),
        index_case=np.zeros(count, np.bool_),
        infector_exposure=unknown,
        infector_onset=day,
    )
    return Study(people, Tests.none(), None)


def _fitted(disease: str, count: int, seed: int, refitter: Refitter) -> dict[str, Any]:
    result = fit_study(simulated(disease, count, seed), FitOptions(), refitter).result
    summary, found = result.posterior.summary(), {"settled": not result.causes}
    for key, truth in zip(("mean", "sd"), DISEASES[disease][:2], strict=True):
        row = summary[f"serial_interval.{key}"]
        found[key] = row["lower"] <= truth <= row["upper"] and not row["prior_only"]
    return found


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for seed, (disease, (mean, sd, _)) in enumerate(DISEASES.items(), 1300):
        fits = [
            results.get(f"pairs {seed} {count}", partial(_fitted, disease, count, seed, refitter))
            for count in _SIZES
        ]
        rows.append([disease, mean, sd, *(sum(fit[key] for fit in fits) for key in fits[0])])
    return table(["disease", "mean", "SD", "of 3, settled", "mean covered", "SD covered"], rows)
