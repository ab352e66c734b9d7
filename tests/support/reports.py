"""Reports whose snapshots are known, and load on both aggregators while their processes die."""

import base64
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import urllib3

from epipool_models.families.model import Model
from epipool_models.private.projection import Projection
from epipool_models.private.report import Report, encoded
from epipool_models.protocol.publication import Publication
from epipool_server.errors import Unavailable
from epipool_server.local import LOCAL_SETTINGS, LocalService
from epipool_server.private.aggregator import vdaf_of
from epipool_server.private.helper import Helper
from epipool_server.private.leader import Leader
from epipool_server.rounds.publisher import Publisher
from epipool_server.runtime.launch import Launch
from epipool_server.store import Store, connect
from tests.support.storm import PATIENCE_SECONDS
from tests.support.world import KnownDisease

CLIENTS = 4
_REPEATED_SHARE = 0.05


class Sender:
    """Makes reports for the open epoch, and posts until there is an answer."""

    def __init__(self, service: LocalService, seed: int = 0) -> None:
        assert service.helper_key
        self._url, self._helper_key = service.url, service.helper_key
        self.rng, self.retries = np.random.default_rng(seed), 0
        self.refresh()

    def _request(self, method: str, route: str, body: bytes | None = None) -> Any:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(urllib3.exceptions.HTTPError):
                reply = urllib3.request(method, self._url + route, body=body, retries=False)
                if reply.status != 503:
                    return reply
            self.retries += 1
            time.sleep(0.05)
        raise TimeoutError(f"{route} was not answered")

    def refresh(self) -> None:
        section = Publication.decode(self._request("GET", "/v1/posterior").data).report["private"]
        self.projection = Projection.from_json(section["frame"])
        self.keys = base64.b64decode(section["leader_key"]), self._helper_key

    def snapshot(self) -> np.ndarray:
        return self.rng.integers(
            -self.projection.unit, self.projection.unit + 1, len(self.projection.limits)
        )

    def report(self, snapshot: np.ndarray) -> Report:
        vdaf = vdaf_of(self.projection)
        elements = encoded(self.projection, vdaf, snapshot)
        return Report.of(self.projection, vdaf, elements, self.keys, self.rng.bytes)

    def post(self, *reports: Report) -> list[str]:
        """`accepted`, or a refusal's code, for each."""
        reply = self._request("POST", "/v1/reports", b"".join(map(Report.encode, reports)))
        return [each.get("code", each["status"]) for each in reply.json()["results"]]


@dataclass
class Result:
    acknowledged: int
    released: int
    epochs: int
    retries: int
    mishaps: Counter[str]
    faults: dict[str, int]


def _send(sender: Sender, done: threading.Event, taken: list[tuple[Projection, Any]]) -> int:
    """Returns how many repeats got another answer."""
    changed = 0
    while not done.is_set():
        report = sender.report(snapshot := sender.snapshot())
        if (answer := sender.post(report)) == ["accepted"]:
            taken.append((sender.projection, snapshot))
        elif answer == ["epoch_closed"]:
            sender.refresh()
        else:
            raise RuntimeError(f"an honest report was {answer}")
        if sender.rng.random() < _REPEATED_SHARE:
            changed += sender.post(report) != answer
    return changed


def storm(folder: Path, reports: int, kills: int, min_batch: int, seed: int = 0) -> Result:
    """Epochs are released all the while, by a process that is killed too."""
    settings = replace(LOCAL_SETTINGS, private=True, min_batch=min_batch, alert_sds=1e9)
    stand_in: Any = KnownDisease()
    with ExitStack() as stack:
        service = stack.enter_context(LocalService(Model(), settings, folder, stand_in))
        service.publish_prior()
        assert service.helper
        root = str(Path(__file__).parents[2])
        worker = Launch(service.settings).start("the worker", __name__, PYTHONPATH=root)
        stack.callback(worker.kill)
        victims = {
            "leader's web": service.web,
            "leader's Redis": service.redis.process,
            "leader's worker": worker,
            "helper's web": service.helper.web,
            "helper's Redis": service.helper.redis.process,
        }
        chance, mishaps = random.Random(seed), (list(victims) * kills)[:kills]
        chance.shuffle(mishaps)
        senders, done = (
            [Sender(service, seed * CLIENTS + n) for n in range(CLIENTS)],
            threading.Event(),
        )
        taken: list[tuple[Projection, Any]] = []
        with ThreadPoolExecutor(CLIENTS) as threads:
            sending = [threads.submit(_send, sender, done, taken) for sender in senders]
            try:
                for mishap in [*mishaps, None]:
                    moment = len(taken) + (0.5 + chance.random()) * reports / (kills + 1)
                    while len(taken) < moment and not any(each.done() for each in sending):
                        time.sleep(0.002)
                    if mishap:
                        victims[mishap].restart()
            finally:
                done.set()
            changed = sum(each.result() for each in sending)
        worker.kill()
        result = _audit(service, taken)
        result.faults["changed answers"] = changed
        return replace(result, retries=sum(s.retries for s in senders), mishaps=Counter(mishaps))


def _audit(service: LocalService, taken: list[tuple[Projection, Any]]) -> Result:
    projections, snapshots = (
        {projection.name: projection for projection, _ in taken},
        defaultdict(list),
    )
    for projection, snapshot in taken:
        snapshots[projection.name].append(snapshot)
    assert service.helper
    leader, helpers = Leader(service.store, service.settings), service.helper.launch.settings
    faults, counts = Counter[str](), []
    with closing(connect(helpers)) as redis:
        helper = Helper(redis, helpers).reports
        for name, projection in projections.items():
            released, own = leader.release(projection), snapshots[name]
            if released is None:  # the open epoch
                tallied = {leader.count(projection), helper.tally(name).reports}
                faults["lost or doubled"] += tallied != {len(own)} or bool(helper.released(name))
                continue
            counts.append(released[1])
            faults["lost or doubled"] += abs(released[1] - len(own))
            faults["wrong entries"] += int(np.sum(released[0] != np.sum(own, axis=0)))
    published = Counter(entry["new_messages"] for entry in service.store.rounds.history())
    del published[0]
    faults["released twice"] = (published - Counter(counts)).total()
    faults["below the minimum"] = sum(count < service.settings.min_batch for count in counts)
    return Result(len(taken), sum(counts), len(counts), 0, Counter(), dict(faults))


def _release_epochs() -> None:
    settings, stand_in = Launch.received().settings, KnownDisease()
    while True:
        with suppress(Unavailable), closing(connect(settings)) as redis:
            Publisher(Store(redis), settings, time.time, stand_in).run_round()  # type: ignore[arg-type]
        time.sleep(0.1)


if __name__ == "__main__":
    _release_epochs()
