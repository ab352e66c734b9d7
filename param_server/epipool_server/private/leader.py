"""The leader: it takes phones' reports, has the helper check each, and asks for an epoch's sum.

A report is journalled before the helper hears of it, so after any crash both can be brought level.
"""

import base64
import json
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import urllib3

from epipool_models.errors import FormatError
from epipool_models.private.fields import FIELD64
from epipool_models.private.prio3 import SEED_BYTES
from epipool_models.private.projection import Projection
from epipool_models.private.report import LEADER, Report, public_key
from epipool_models.proxies import connection_pool
from epipool_server.errors import Unavailable
from epipool_server.private import aggregator
from epipool_server.private.aggregator import REPORTS_AT_ONCE, digest_of
from epipool_server.settings import Settings
from epipool_server.store import Store
from epipool_server.store.reports import ACCEPTED, PENDING, REJECTED, Tally, Verdict

_TIMEOUT_SECONDS = 60


class LostEpoch(Exception):
    """The aggregators disagree on what it holds, as after a restore, so it has no sum."""


def outcome_of(record: bytes, report: Report) -> str:
    """`accepted`, or the code of a refusal."""
    if not record:
        return "epoch_closed"
    if record[1:] != digest_of(report):
        return "repeated"
    if record[:1] == PENDING:
        raise Unavailable("the helper has yet to answer")
    return {ACCEPTED: "accepted", REJECTED: "invalid"}[record[:1]]


class Leader:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._reports, self._settings = store.reports, settings
        self._key = aggregator.derived(store.token_seed, "leader key")
        self.public_key = public_key(self._key)
        # A proxy would read plain HTTP, and with it the secret. Under TLS it only tunnels.
        tunnelled = settings.helper_url.lower().startswith("https:")
        connect = (
            partial(connection_pool, settings.helper_url) if tunnelled else urllib3.PoolManager
        )
        self._http = connect(retries=False, timeout=_TIMEOUT_SECONDS, maxsize=32)

    def _ask(self, route: str, **content: Any) -> Any:
        headers = {
            "Authorization": f"Bearer {aggregator.bearer_of(self._settings.aggregator_secret)}"
        }
        url = f"{self._settings.helper_url.rstrip('/')}/v1/helper{route}"
        try:
            reply = self._http.request("POST", url, json={"version": 1, **content}, headers=headers)
            document = reply.json()
        except (urllib3.exceptions.HTTPError, ValueError) as error:
            raise Unavailable(f"the helper does not answer: {type(error).__name__}") from None
        if reply.status == 409:
            raise LostEpoch(document["error"]["message"])
        if reply.status != 200:
            raise Unavailable(f"the helper answered {reply.status}: {document}")
        return document

    def _settle(self, projection: Projection, entries: Sequence[bytes]) -> dict[bytes, bytes]:
        """A journal entry is what the helper needs, and then the leader's own share."""
        size = len(projection.limits) * FIELD64.size
        items = [base64.b64encode(entry[:-size]).decode() for entry in entries]
        answers = self._ask("/reports", frame=json.dumps(projection.to_json()), reports=items)
        verdicts = [
            Verdict(report.id, digest_of(report), FIELD64.read(entry[-size:]) if passed else None)
            for entry, passed in zip(entries, answers["accepted"], strict=True)
            for report in [Report.first_of(entry)]
        ]
        return self._reports.settle(projection.name, verdicts)

    def take(self, projection: Projection, reports: Sequence[Report]) -> list[str]:
        """For each, `accepted` once both aggregators have stored it, or its refusal's code."""
        entries, secret = {}, self._settings.aggregator_secret
        for place, report in enumerate(reports):
            try:
                own = aggregator.prepare(projection, report, LEADER, self._key, secret)
            except FormatError:
                continue
            # So the public share, which a report's digest covers, stands for this share too.
            if own.verifier_share[-SEED_BYTES:] != report.public[:SEED_BYTES]:
                continue
            header = report._replace(for_leader=b"").encode()
            entries[place] = header + own.verifier_share + FIELD64.encode(own.output)
        self._reports.register(projection.name, projection.pool, projection.epoch)
        offered = [(reports[at].id, digest_of(reports[at]), entry) for at, entry in entries.items()]
        records = dict(zip(entries, self._reports.journal(projection.name, offered), strict=True))
        if waiting := [at for at in records if records[at] == PENDING + digest_of(reports[at])]:
            settled = self._settle(projection, [entries[at] for at in waiting])
            records |= {at: settled[reports[at].id] for at in waiting}
        return [
            outcome_of(records[at], report) if at in records else "malformed"
            for at, report in enumerate(reports)
        ]

    def _drain(self, projection: Projection) -> None:
        waiting = self._reports.pending(projection.name)
        while some := list(islice(waiting, REPORTS_AT_ONCE)):
            self._settle(projection, some)

    def count(self, projection: Projection) -> int:
        return self._reports.tally(projection.name).reports

    def helpers_minimum(self) -> int:
        return int(self._ask("/minimum")["min_batch"])

    def release(self, projection: Projection) -> tuple[np.ndarray, int] | None:
        """The sum of the snapshots with both aggregators' noise, and their number; None if few."""
        if (released := self._reports.released(projection.name)) is None:
            self._drain(projection)
            if self.count(projection) < max(projection.min_batch, self.helpers_minimum()):
                return None
            self._reports.close(projection.name)
            self._drain(projection)
            own = aggregator.with_noise(projection, self._reports.tally(projection.name))
            asked = {"reports": own.reports, "checksum": f"{own.checksum:064x}"}
            answer = self._ask("/release", frame=json.dumps(projection.to_json()), **asked)
            theirs = FIELD64.decode(base64.b64decode(answer["share"]), len(projection.limits))
            released = self._reports.released(projection.name, own.joined(Tally(total=theirs)))
            assert released is not None
        self._reports.forget(projection.pool, projection.epoch)
        modulus, offset = FIELD64.modulus, released.reports * projection.unit
        # Noise can take a sum below zero, which in the field is near the modulus.
        total = [
            (each - offset + modulus // 2) % modulus - modulus // 2
            for each in released.total.tolist()
        ]
        return np.array(total), released.reports
