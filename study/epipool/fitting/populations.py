"""A study's phones, from the outside: given a publication, each one's likelihood."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from epipool.fitting.case_logs import Case, cases_of, evidence_log, selection_log
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_client.inference.derivatives.differentiator import Differentiator
from epipool_client.inference.logs import Logs
from epipool_models.curves import Curves, Floats
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood


class Phones(Protocol):
    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        """The person and likelihood of each phone that syncs in this round."""

    def doubts(self) -> list[str]:
        """What the phones know to be wrong with their latest likelihoods."""

    def risks(self, publication: Publication, own: Iterator[Curves]) -> Floats:
        """Each person's chance of having been infected, by their `own` curves."""


class CasePhones:
    def __init__(self, study: Study, layout: Layout, growth_rate: float = 0.0) -> None:
        self._people = len(study.people.ids)
        alike: dict[Case, list[int]] = defaultdict(list)
        for person, case in enumerate(cases_of(study, layout.step)):
            alike[case].append(person)
        self._groups = []
        for case, people in alike.items():
            selection = selection_log(case, layout, growth_rate)
            evidence = Logs.of([evidence_log(case, layout, growth_rate)])
            self._groups.append((people, evidence, selection and Logs.of([selection])))

    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        differentiators: dict[tuple[str, ...], Differentiator] = {}

        def differentiator(logs: Logs) -> Differentiator:
            if logs.test_kinds not in differentiators:
                differentiators[logs.test_kinds] = Differentiator(
                    publication.layout, publication.expansion, logs
                )
            return differentiators[logs.test_kinds]

        for people, evidence, selection in self._groups:
            try:
                derivatives = differentiator(evidence).differentiate(evidence)
            except ImpossibleEvidence:
                raise ImpossibleEvidence(people[0]) from None
            if selection:
                derivatives = derivatives.given(differentiator(selection).differentiate(selection))
            likelihood = differentiator(evidence).likelihood(derivatives)
            yield from ((person, likelihood) for person in people)

    def doubts(self) -> list[str]:
        return []

    def risks(self, publication: Publication, own: Iterator[Curves]) -> Floats:
        return np.ones(self._people)
