"""A real service that takes a week of cases at a time."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from epipool.fitting.populations import CasePhones
from epipool.fitting.uploader import BatchUploader
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import DAY_SECONDS
from epipool_server.local import LocalService
from epipool_server.refit import Refitter
from epipool_server.rounds.publisher import Outcome

MODEL = Model(Layout(), reporting="complete", damping=1.0)
FIRST_DAY = 20_000
_EXPANDED_WEEKS = 10  # for which phones expand their evidence afresh


class Weeks:
    def __init__(self, service: LocalService, uploader: BatchUploader, cases: int) -> None:
        self.service, self.uploader, self.cases = service, uploader, cases
        self.weeks: list[CasePhones] = []
        self._rng = np.random.default_rng(0)

    @property
    def report(self) -> Any:
        return self.uploader.publication().report

    def mean(self) -> Any:
        return self.report["summary"]["incubation.mean"]

    def refresh(self) -> Outcome:
        publication = self.uploader.publication()
        recent = list(enumerate(self.weeks))[-_EXPANDED_WEEKS:]
        if publication.frozen:
            recent = [each for each in recent if each[0] not in self.uploader.outbox.sent]
        able = Likelihood.of_tallies(freezable_infections=self.cases)
        sums = (
            (week, sum((own for _, own in phones.likelihoods(publication)), able))
            for week, phones in recent
        )
        self.uploader.refresh(publication, sums)
        return self.service.run_round()

    def week(self, mean: float = 5.5) -> Outcome:
        listed = CaseList(self.cases, longest_window=2, cut_off=False)
        study = simulate_cases(Disease(incubation_mean=mean), listed, self._rng).study
        self.weeks.append(CasePhones(study, MODEL.layout, most_messages=1))
        self.service.clock.advance(days=7)
        return self.refresh()


@contextmanager
def weekly_pool(refitter: Refitter, cases: int = 100) -> Iterator[Weeks]:
    """It has converged on its first week."""
    with LocalService(MODEL, refitter=refitter) as service:
        service.clock.set(FIRST_DAY * DAY_SECONDS)
        service.publish_prior(0)
        with closing(BatchUploader(service.url)) as uploader:
            pool = Weeks(service, uploader, cases)
            pool.week()
            for _ in range(2):
                pool.refresh()
            yield pool
