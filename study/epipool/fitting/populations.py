"""A study's phones, from the outside: given a publication, each one's likelihood."""

import math
from collections.abc import Iterator
from typing import Protocol

from epipool.exact.evidence import ExactLikelihood
from epipool.exact.expansion import messages
from epipool.exact.windows import STEADY, Ascertainment
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_models.findings import Finding
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

MOST_MESSAGES = 2000


class Phones(Protocol):
    checks_fit: bool

    def likelihoods(
        self, publication: Publication, checked: bool = True
    ) -> Iterator[tuple[int, Likelihood]]:
        """The number and likelihood of each phone that syncs in this round.

        Unless `checked`, they may leave out the check of fit, which is a fifth of the work.
        """

    def warm_up(self, publication: Publication) -> None:
        """Do whatever earlier rounds would have done, so that one round's likelihoods are final."""

    def findings(self) -> list[Finding]:
        """What the phones know to be wrong with their latest likelihoods."""


class CasePhones:
    """Independent records. Beyond `most_messages` they send in equal groups, as sums are exact."""

    checks_fit = False

    def __init__(
        self,
        study: Study,
        layout: Layout,
        ascertainment: Ascertainment = STEADY,
        most_messages: int = MOST_MESSAGES,
    ) -> None:
        self.evidence = ExactLikelihood(study, layout, ascertainment)
        for row in self.evidence.impossible():
            raise ImpossibleEvidence(row)
        self._cases_each = math.ceil(self.evidence.counts.sum() / most_messages)

    def likelihoods(
        self, publication: Publication, checked: bool = True
    ) -> Iterator[tuple[int, Likelihood]]:
        return enumerate(messages(self.evidence, publication.expansion, self._cases_each))

    def warm_up(self, publication: Publication) -> None:
        """Independent records have no messages to exchange."""

    def findings(self) -> list[Finding]:
        return []
