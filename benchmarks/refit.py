"""The time of a refit as the pool grows, and beside the centralised PyMC fit."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.figure import Figure, show
from epipool.fitting.grid import choose_layout
from epipool.fitting.populations import CasePhones
from epipool.records import Study
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool_models.families.model import Model
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter
from epipool_server.refit.effort import DRAFT, FULL
from validation.centralised import centralised_model, quantile

_KEY = "incubation.median"
_REPEATS = 3


def _cases(count: int) -> tuple[Study, float]:
    outbreak = simulate_cases(Disease(), CaseList(count, cut_off=False), np.random.default_rng(0))
    return outbreak.study, outbreak.truth[_KEY]


class _Pool:
    """A settled pool of these cases."""

    def __init__(self, study: Study, model: Model, refitter: Refitter) -> None:
        self._model, self._refitter = model, refitter
        phones, empty = CasePhones(study, model.layout), Likelihood.zero()
        self.publication: Publication = refitter.refit(model, empty, None, 0).publication
        for seed in range(4):
            self.sums = sum((own for _, own in phones.likelihoods(self.publication)), empty)
            refitter.effort = DRAFT
            self.refit(seed)
        refitter.effort = FULL

    def refit(self, seed: int) -> float:
        """CPU seconds."""
        start = time.process_time()
        self.publication = self._refitter.refit(
            self._model, self.sums, self.publication, seed
        ).publication
        return time.process_time() - start

    def error(self, reference: float) -> float:
        row = self.publication.report["summary"][_KEY]
        return float(abs(row["mean"] - reference) / row["sd"])


def _centralised(study: Study) -> tuple[float, float]:
    """CPU seconds with the same sampler and number of draws, compiling apart; and the median.

    The chains start at the truth, so that none is charged for finding it.
    """
    import nutpie

    disease = Disease()
    truth = {"mean": disease.incubation_mean, "cv": disease.incubation_cv}
    compiled = nutpie.compile_pymc_model(
        centralised_model(study, "lognormal"), initial_points=truth, jitter_rvs=set()
    )
    start = time.process_time()
    trace = nutpie.sample(
        compiled, draws=FULL.draws, tune=FULL.tune, chains=FULL.chains, seed=0, progress_bar=False
    )
    seconds = time.process_time() - start
    mean, cv = (np.ravel(trace["posterior"][name]) for name in truth)
    return seconds, float(quantile("lognormal", 0.5, mean, cv).mean())


def run() -> list[Figure]:
    refitter = Refitter()
    studies = {count: _cases(count) for count in (1_000, 100_000, 1_000_000)}
    model = replace(Model(choose_layout(studies[100_000][0])), damping=1.0)
    pools = {count: _Pool(study, model, refitter) for count, (study, _) in studies.items()}
    times = np.median(
        [[pool.refit(seed) for pool in pools.values()] for seed in range(_REPEATS)], axis=0
    )
    seconds, median = _centralised(studies[100_000][0])
    return [
        Figure(
            "refit, 1,000,000 cases",
            times[2],
            "CPU s",
            "1,000 cases",
            times[0],
            f"median {pools[1_000_000].error(studies[1_000_000][1]):.2f} SD from the truth",
        ),
        Figure(
            "centralised fit, 100,000 cases",
            seconds,
            "CPU s",
            "refit",
            times[1],
            f"medians {pools[100_000].error(median):.2f} SD apart",
        ),
    ]


if __name__ == "__main__":
    show(run())
