"""Kill the web server, the worker and Redis under load, and count what was lost or doubled.

Clients send messages and keys until each is acknowledged, and repeat some as if the reply had been
lost. The worker process folds and seals, while this process runs rounds as a second worker.
"""

import base64
import random
import tempfile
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

from benchmarks._cluster import Cluster, cluster
from benchmarks.figure import Figure, show
from epipool_models.families.model import Model
from epipool_models.protocol.key_batch import PAYLOAD_BYTES, Entry, decode_batch
from epipool_models.protocol.message import Message
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood, term_count
from epipool_server.clock import today
from epipool_server.errors import Unavailable
from epipool_server.refit import Refitter
from epipool_server.refit.effort import DRAFT
from epipool_server.rounds.publisher import Publisher
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.runtime.launch import Launch
from epipool_server.runtime.processes import claim_port
from epipool_server.settings import Settings
from epipool_server.store import Store, connect

CLIENTS = 8
REPEATED_SHARE = 0.05
MESSAGES_PER_KEY = 20
ROUND_SECONDS = 8
PATIENCE_SECONDS = 180


class Client:
    """Keeps the sum of what was acknowledged, by the round of its receipt."""

    def __init__(self, url: str, layout: Layout, seed: list[int]) -> None:
        self.url, self.layout = url, layout
        self.rng = np.random.default_rng(seed)
        self.http = urllib3.PoolManager(retries=False, timeout=20)
        self.sums: dict[int, Likelihood] = defaultdict(lambda: Likelihood.zero(layout.dimension))
        self.keys: dict[Entry, int] = {}
        self.sent = self.retries = self.changed_receipts = 0

    def post(self, route: str, **content: Any) -> Any:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(urllib3.exceptions.HTTPError):
                reply = self.http.request("POST", self.url + route, **content)
                if reply.status == 200:
                    return reply.json()
                if reply.status != 503:
                    raise RuntimeError(f"{route} answered {reply.status}: {reply.data!r}")
            self.retries += 1
            time.sleep(0.05)
        raise TimeoutError(f"{route} was not acknowledged")

    def send_message(self) -> tuple[bytes, int]:
        # Small terms leave the posterior near the prior, so that rounds pass their diagnostics.
        change = Likelihood(self.rng.integers(-9, 10, term_count(self.layout.dimension)))
        body = Message(self.rng.bytes(16), today(time.time), self.layout, change).encode()
        (receipt,) = self.post("/v1/messages", body=body)["rounds"]
        self.sums[receipt] += change
        self.sent += 1
        return body, receipt

    def send_key(self) -> None:
        entry = Entry(self.rng.bytes(16), today(time.time) - 2, self.rng.bytes(PAYLOAD_BYTES))
        key, payload = (base64.b64encode(part).decode() for part in (entry.key, entry.payload))
        item = {"key": key, "day": entry.day, "payload": payload, "revision": 0, "secret": key}
        (result,) = self.post("/v1/keys", json={"version": 1, "keys": [item]})["results"]
        self.keys[entry] = result["batch"]

    def run(self, count: int, chaos_over: threading.Event) -> None:
        with self.http:
            earlier = self.send_message()
            while self.sent < count or not chaos_over.is_set():
                latest = self.send_message()
                if self.rng.random() < REPEATED_SHARE:
                    (body, receipt), earlier = earlier, latest
                    self.changed_receipts += self.post("/v1/messages", body=body)["rounds"] != [
                        receipt
                    ]
                if self.sent % MESSAGES_PER_KEY == 0:
                    self.send_key()


@dataclass
class Result:
    messages: int
    pooled_messages: int
    keys: int
    retries: int
    kills: Counter[str]
    rounds: int
    faults: dict[str, int]


def storm(
    folder: Path,
    messages: int,
    kills: int,
    nodes: Cluster | None = None,
    refitter: Refitter | None = None,
    model: Model | None = None,
    seed: int = 0,
) -> Result:
    """On a cluster, `nodes`, killing Redis is a failover. Rounds run only with a `refitter`."""
    model = model or Model()
    with ExitStack() as stack:
        redis = nodes or stack.enter_context(EmbeddedRedis(folder / "data"))
        settings = Settings(
            redis=redis.url,
            port=claim_port("127.0.0.1"),
            round_minutes=0,
            batch_minutes=0.03,
            message_bound=1.0 if refitter else 0.0,
        )
        store = Store.create(
            stack.enter_context(closing(connect(settings))), model, settings.shards
        )
        publisher = Publisher(store, replace(settings, min_new_messages=0), time.time, refitter)
        if refitter:
            publisher.publish_prior()
        else:
            stack.enter_context(store.jobs.lease())  # keeps the worker from compiling the prior
        launch = Launch(settings)
        web = launch.start_web(folder)
        stack.callback(web.kill)
        worker = launch.start_worker()
        stack.callback(worker.kill)
        web.wait_until(launch.web_answers)

        clients = [Client(launch.url, model.layout, [seed, index]) for index in range(CLIENTS)]
        chaos_over, clients_done = threading.Event(), threading.Event()

        def run_rounds() -> None:
            while refitter and not clients_done.wait(ROUND_SECONDS):
                with suppress(Unavailable):
                    publisher.run_round()

        chance = random.Random(seed)
        victims = (["redis", "web", "worker"] * kills)[:kills]
        chance.shuffle(victims)
        with ThreadPoolExecutor(CLIENTS + 1) as threads:
            rounds = threads.submit(run_rounds)
            sending = [threads.submit(c.run, messages // CLIENTS, chaos_over) for c in clients]
            try:
                for index, victim in enumerate(victims):
                    moment = (index + chance.random()) / kills * messages
                    while sum(c.sent for c in clients) < moment and not sending[0].done():
                        time.sleep(0.002)
                    if victim != "redis":
                        (web if victim == "web" else worker).restart()
                    elif isinstance(redis, Cluster):
                        redis.fail_over(chance.choice(redis.primaries()))
                    else:
                        redis.process.restart()
                chaos_over.set()
                for client in sending:
                    client.result()
            finally:
                chaos_over.set()
                clients_done.set()
            rounds.result()
        return _audit(store, clients, Counter(victims))


def _audit(store: Store, clients: list[Client], kills: Counter[str]) -> Result:
    def acknowledged(through: float) -> Likelihood:
        parts = (s for client in clients for n, s in client.sums.items() if n <= through)
        return sum(parts, Likelihood.zero(0))

    while True:
        with suppress(Unavailable):
            store.board.seal(today(time.time))  # one that a killed worker may have left closed
            last = store.board.seal(today(time.time))
            pooled = store.sums()
            break
    published = [
        (entry, number)
        for number in range(1, last + 1)
        if (sealed := store.board.batch(number))
        for entry in decode_batch(sealed.body).entries
    ]
    keys = {pair for client in clients for pair in client.keys.items()}
    rounds = {number: store.rounds.sums(number) for number in store.rounds.kept()[1:]}
    return Result(
        messages=sum(client.sent for client in clients),
        pooled_messages=pooled.messages,
        keys=len(keys),
        retries=sum(client.retries for client in clients),
        kills=kills,
        rounds=len(rounds),
        faults={
            "wrong terms": int(np.sum((pooled.likelihood - acknowledged(np.inf)).terms != 0)),
            "wrong rounds": sum(
                not sums or sums.likelihood != acknowledged(n) for n, sums in rounds.items()
            ),
            "changed receipts": sum(client.changed_receipts for client in clients),
            "keys lost or misplaced": len(keys.symmetric_difference(published)),
        },
    )


def _figure(name: str, result: Result) -> Figure:
    faults = ", ".join(f"{count} {fault}" for fault, count in result.faults.items())
    return Figure(
        f"{name}: {dict(result.kills)} kills, {result.retries:,} retries",
        result.pooled_messages,
        "messages pooled",
        "acknowledged",
        result.messages,
        f"{faults} ({result.rounds} rounds, {result.keys:,} keys)",
    )


def run(messages: int = 50_000, kills: int = 20) -> list[Figure]:
    refitter = Refitter(DRAFT)
    with tempfile.TemporaryDirectory() as scratch:
        alone = storm(Path(scratch), messages, kills, refitter=refitter)
    with tempfile.TemporaryDirectory() as scratch, cluster(Path(scratch)) as nodes:
        clustered = storm(Path(scratch), messages, kills, nodes, refitter)
    return [_figure("one Redis", alone), _figure("cluster of 3 + 3", clustered)]


if __name__ == "__main__":
    show(run())
