"""A pool of a million infections, in which each phone of one town stands for thousands."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, make_phones, model_for
from epipool.fitting.network_phones import SyncHabits
from epipool.fitting.pools import DirectPool
from epipool.fitting.rounds import MAX_ROUNDS, run_rounds
from epipool_client.inference.jit import accelerate
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.sums import Sums
from validation.bias import SEEDS, SETTING
from validation.results import Results, table
from validation.scores import total

_TIMES = 500


class _ScaledPool(DirectPool):
    def send(self, likelihoods: Iterable[tuple[int, Likelihood]]) -> None:
        town = total([own for _, own in likelihoods])
        whole = Likelihood(
            town.schema, town.terms.astype(object) * _TIMES, town.daily.scaled(_TIMES)
        )
        self.sums = Sums(round(whole.tally("phones")), whole)


def _fitted(refitter: Refitter) -> dict[str, Any]:
    accelerate()
    study = SETTING.scaled(4).outbreak(SEEDS.stop).study
    options = FitOptions(habits=SyncHabits(SETTING.threshold))
    pool = _ScaledPool(model_for(study, options), refitter, 0)
    phones = make_phones(study, pool.model.layout, options, pool.today)
    result = run_rounds(pool, phones, MAX_ROUNDS, np.random.default_rng(0), lambda *_: None)
    return {**result.publication.report, "diagnostics": result.diagnostics}


def report(results: Results, refitter: Refitter) -> str:
    found = results.get("national", partial(_fitted, refitter))
    rows = [
        [f"`{key}`", *(f"{row[name]:.3g}" for name in ("mean", "sd", "method_error"))]
        for key, row in found["summary"].items()
        if "method_error" in row
    ]
    diagnostics = found["diagnostics"]
    return (
        f"{found['evidence']['infections']:,.0f} infections, {diagnostics['rounds']} rounds: "
        f"{'; '.join(diagnostics['causes']) or 'settled'}.\n\n"
        + table(["key", "mean", "SD", "method error"], rows)
    )
