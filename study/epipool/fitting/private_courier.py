"""A study's phones in a private pool: in each epoch, a report from every one."""

import base64
import itertools
import json
import secrets
from collections.abc import Iterable

import numpy as np

from epipool.fitting.courier import Courier
from epipool_models.private.frame import Frame
from epipool_models.private.report import Report, encoded
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.private.aggregator import REPORTS_AT_ONCE, vdaf_of


class PrivateCourier(Courier):
    """The outbox has what the latest epoch holds of each phone."""

    def __init__(self, url: str, helper_key: bytes, rng: np.random.Generator) -> None:
        super().__init__(url)
        self._helper_key, self._rng = helper_key, rng

    def refresh(
        self, publication: Publication, likelihoods: Iterable[tuple[int, Likelihood]]
    ) -> None:
        section = publication.report["private"]
        frame, keys = (
            Frame.from_json(section["frame"]),
            (base64.b64decode(section["leader_key"]), self._helper_key),
        )
        vdaf, point = vdaf_of(frame), publication.layout.coordinates(publication.expansion)
        self.outbox.sent = {}

        def report(person: int, likelihood: Likelihood) -> bytes:
            snapshot = frame.snapshot(frame.measured(likelihood, point), self._rng)
            self.outbox.sent[person] = frame.likelihood(*frame.parts(snapshot), 1)
            return Report.of(
                frame, vdaf, encoded(frame, vdaf, snapshot), keys, secrets.token_bytes
            ).encode()

        reports = itertools.starmap(report, likelihoods)
        while body := b"".join(itertools.islice(reports, REPORTS_AT_ONCE)):
            for result in json.loads(self._request("POST", "/v1/reports", body))["results"]:
                if result["status"] != "accepted":
                    raise RuntimeError(f"a report was refused: {result['message']}")
