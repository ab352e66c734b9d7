"""A study's phones in a private pool: in each epoch, a report from every one."""

import base64
import itertools
import json
import secrets
from collections.abc import Iterable

import numpy as np

from epipool.fitting.uploader import BatchUploader
from epipool_models.private.projection import Projection
from epipool_models.private.report import Report, encoded
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.private.aggregator import REPORTS_AT_ONCE, vdaf_of


class PrivateUploader(BatchUploader):
    """The outbox has what the latest epoch holds of each phone."""

    def __init__(self, url: str, helper_key: bytes, rng: np.random.Generator) -> None:
        super().__init__(url)
        self._helper_key, self._rng = helper_key, rng

    def refresh(
        self, publication: Publication, likelihoods: Iterable[tuple[int, Likelihood]]
    ) -> None:
        section = publication.report["private"]
        projection, keys = (
            Projection.from_json(section["frame"]),
            (base64.b64decode(section["leader_key"]), self._helper_key),
        )
        vdaf = vdaf_of(projection)
        self.outbox.sent = {}

        def report(person: int, likelihood: Likelihood) -> bytes:
            measured = projection.measured(likelihood, publication.layout, publication.expansion)
            snapshot = projection.snapshot(measured, self._rng)
            self.outbox.sent[person] = projection.likelihood(*projection.parts(snapshot), 1)
            return Report.of(
                projection, vdaf, encoded(projection, vdaf, snapshot), keys, secrets.token_bytes
            ).encode()

        reports = itertools.starmap(report, likelihoods)
        while body := b"".join(itertools.islice(reports, REPORTS_AT_ONCE)):
            for result in json.loads(self._request("POST", "/v1/reports", body))["results"]:
                if result["status"] != "accepted":
                    raise RuntimeError(f"a report was refused: {result['message']}")
