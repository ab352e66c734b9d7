"""A study's phones, from the outside: given a publication, each one's likelihood."""

import math
from collections.abc import Iterator
from typing import Protocol

from epipool.exact.evidence import Evidence
from epipool.exact.expansion import messages
from epipool.exact.windows import STEADY, Listing
from epipool.records import Study
from epipool_client.inference.beliefs import ImpossibleEvidence
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood

MOST_MESSAGES = 2000


class Phones(Protocol):
    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        """The number and likelihood of each phone that syncs in this round."""

    def doubts(self) -> list[str]:
        """What the phones know to be wrong with their latest likelihoods."""


class CasePhones:
    """Independent records. Beyond `most_messages` they send in equal groups, as sums are exact."""

    def __init__(
        self,
        study: Study,
        layout: Layout,
        listing: Listing = STEADY,
        most_messages: int = MOST_MESSAGES,
    ) -> None:
        self.evidence = Evidence(study, layout, listing)
        for row in self.evidence.impossible():
            raise ImpossibleEvidence(row)
        self._cases_each = math.ceil(self.evidence.counts.sum() / most_messages)

    def likelihoods(self, publication: Publication) -> Iterator[tuple[int, Likelihood]]:
        return enumerate(messages(self.evidence, publication.expansion, self._cases_each))

    def doubts(self) -> list[str]:
        return []
