"""Load on a real service while its processes die and its Redis changes, and an audit after.

Clients send messages and keys until each is acknowledged, and repeat some as if the reply had been
lost. The worker process folds and seals, while this process runs rounds as a second worker.
"""

import base64
import random
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import urllib3

from epipool_models.families.model import Model
from epipool_models.protocol.key_batch import PAYLOAD_BYTES, Entry, decode_batch
from epipool_models.protocol.message import Message
from epipool_models.protocol.slices import COMMON, Index, Slice, cell_name, mailbox_name
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import today
from epipool_server.errors import Unavailable
from epipool_server.refit import Refitter
from epipool_server.rounds.publisher import Publisher
from epipool_server.runtime.launch import Launch
from epipool_server.runtime.processes import claim_port
from epipool_server.settings import Settings
from epipool_server.store import Store, connect, names
from epipool_server.store.board import KeyPosting
from tests.support.redis_servers import Cluster, Node, Pair

CLIENTS = 8
REPEATED_SHARE = 0.05
MESSAGES_PER_KEY = 20
ROUND_SECONDS = 8
PATIENCE_SECONDS = 180
MOVING_SECONDS = 0.5
CELLS, WHOLE = 5, "the whole batch"

_Result = TypeVar("_Result")


def _places(entry: Entry, cells: list[int]) -> set[str]:
    return {WHOLE, *(cell_name(cell, day) for cell in cells for day in (None, entry.day))}


class Client:
    """Keeps the sum of what was acknowledged, by the round of its receipt."""

    def __init__(self, url: str, layout: Layout, seed: list[int]) -> None:
        self.url, self.layout = url, layout
        self.rng = np.random.default_rng(seed)
        self.http = urllib3.PoolManager(retries=False, timeout=20)
        self.sums: dict[int, Likelihood] = defaultdict(lambda: Likelihood.zero())
        self.keys: set[tuple[Entry, int, str]] = set()  # with its batch, and each place it is due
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
        change = Likelihood(
            self.layout.schema, self.rng.integers(-9, 10, self.layout.schema.term_count)
        )
        body = Message(self.rng.bytes(16), today(time.time), self.layout, change).encode()
        (receipt,) = self.post("/v1/messages", body=body)["rounds"]
        self.sums[receipt] += change
        self.sent += 1
        return body, receipt

    def send_key(self) -> None:
        entry = Entry(self.rng.bytes(16), today(time.time) - 2, self.rng.bytes(PAYLOAD_BYTES))
        key, payload = (base64.b64encode(part).decode() for part in (entry.key, entry.payload))
        item = {"key": key, "day": entry.day, "payload": payload, "revision": 0, "secret": key}
        cells = self.rng.choice(CELLS, self.rng.integers(3), replace=False).tolist()
        if self.rng.random() < 0.25:
            item["mailbox"], places = 1, [mailbox_name(1)]
        else:
            item |= {"cells": cells} if cells else {}
            places = list(_places(entry, cells or [COMMON]))
        (result,) = self.post("/v1/keys", json={"version": 1, "keys": [item]})["results"]
        self.keys |= {(entry, result["batch"], place) for place in places}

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
    mishaps: Counter[str]
    rounds: int
    faults: dict[str, int]


def storm(
    folder: Path,
    servers: Node | Pair | Cluster,
    messages: int,
    kills: int,
    changes: int,
    refitter: Refitter | None = None,
    model: Model | None = None,
    seed: int = 0,
) -> Result:
    """Besides the `kills`, each planned change that `servers` allow is made `changes` times.

    Rounds run only with a `refitter`.
    """
    model = model or Model()
    with ExitStack() as stack:
        settings = Settings(
            redis=servers.url,
            replica_acks=0 if isinstance(servers, Node) else 1,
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
        seeded = _use_every_day(store, settings)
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
        kill_redis, planned = _mishaps_of(servers, store, chance)
        killers = {
            "Redis killed": kill_redis,
            "web killed": web.restart,
            "worker killed": worker.restart,
        }
        mishaps = (list(killers) * kills)[:kills] + list(planned) * changes
        chance.shuffle(mishaps)
        with ThreadPoolExecutor(CLIENTS + 1) as threads:
            rounds = threads.submit(run_rounds)
            sending = [threads.submit(c.run, messages // CLIENTS, chaos_over) for c in clients]
            try:
                for index, mishap in enumerate(mishaps):
                    moment = (index + chance.random()) / len(mishaps) * messages
                    while sum(c.sent for c in clients) < moment and not sending[0].done():
                        time.sleep(0.002)
                    (killers | planned)[mishap]()
                chaos_over.set()
                for client in sending:
                    client.result()
            finally:
                chaos_over.set()
                clients_done.set()
            rounds.result()
        return _audit(store, clients, seeded, Counter(mishaps))


def _use_every_day(store: Store, settings: Settings) -> dict[Entry, int]:
    """Keys of every day in every shard, as on a busy board. Only then can a moving slot be used."""
    rng, day = random.Random(0), today(time.time)
    days, shards = range(day - settings.key_days, day), store.board.shards
    entries: dict[object, Entry] = {}
    for each in days:
        while sum(entry.day == each for entry in entries.values()) < len(shards.all):
            key = rng.randbytes(16)
            entries[each, shards.of(key)] = Entry(key, each, bytes(PAYLOAD_BYTES))
    batches = store.board.post([KeyPosting(e, 0, b"secret") for e in entries.values()], days)
    return dict(zip(entries.values(), map(int, batches), strict=True))


def _mishaps_of(
    servers: Node | Pair | Cluster, store: Store, chance: random.Random
) -> tuple[Callable[[], None], dict[str, Callable[[], None]]]:
    """How to kill Redis, and the changes that an operator might make to it."""
    if isinstance(servers, Node):
        return servers.process.restart, {}
    if isinstance(servers, Pair):
        return servers.fail_over, {"handed over": servers.hand_over}

    def move(keys: list[str]) -> None:
        source = servers.holder_of(chance.choice(keys))
        held = [key for key in keys if servers.holder_of(key) is source]
        _seal(store)  # the next batch's keys do not exist yet, which a moving slot minds most
        with servers.moving(*held):
            time.sleep(MOVING_SECONDS)

    board, pool = ([s.state for s in part.shards.all] for part in (store.board, store.pool))
    return lambda: servers.fail_over(chance.choice(servers.primaries())), {
        "handed over": lambda: servers.hand_over(chance.choice(servers.primaries())),
        "board moved": partial(move, board),
        "pool moved": partial(move, pool),
        "control moved": partial(move, [names.CONTROL]),
    }


def _seal(store: Store) -> int:
    return _patiently(lambda: store.board.seal(today(time.time)))


def _patiently(step: Callable[[], _Result]) -> _Result:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(Unavailable):
            return step()
        time.sleep(0.05)
    return step()


def _published(store: Store, number: int) -> Iterator[tuple[Entry, int, str]]:
    """All that a phone can find in the batch, going by its index."""
    sealed, index = store.board.batch(number), Index.decode(store.board.index(number) or b"")
    yield from (
        (entry, number, WHOLE) for entry in (decode_batch(sealed.body).entries if sealed else ())
    )
    listed = {cell_name(cell, day) for cell, days in index.days.items() for day in (None, *days)}
    for name in listed | {mailbox_name(1 << bits) for bits in index.mailbox_bits}:
        entries = Slice.decode(store.board.slices.get(number, name) or b"").entries
        yield from ((entry, number, name) for entry in entries)


def _audit(
    store: Store, clients: list[Client], seeded: dict[Entry, int], mishaps: Counter[str]
) -> Result:
    def acknowledged(through: float) -> Likelihood:
        parts = (s for client in clients for n, s in client.sums.items() if n <= through)
        return sum(parts, Likelihood.zero())

    _seal(store)  # one that a killed worker may have left closed
    last, pooled = _seal(store), _patiently(store.sums)
    published = [found for number in range(1, last + 1) for found in _published(store, number)]
    keys = {found for client in clients for found in client.keys}
    keys |= {(entry, n, place) for entry, n in seeded.items() for place in _places(entry, [COMMON])}
    rounds = {number: store.rounds.sums(number) for number in store.rounds.kept()[1:]}
    return Result(
        messages=sum(client.sent for client in clients),
        pooled_messages=pooled.messages,
        keys=len({entry for entry, _, _ in keys}),
        retries=sum(client.retries for client in clients),
        mishaps=mishaps,
        rounds=len(rounds),
        faults={
            "messages lost or doubled": abs(pooled.messages - sum(c.sent for c in clients)),
            "wrong terms": int(np.sum((pooled.likelihood - acknowledged(np.inf)).terms != 0)),
            "wrong rounds": sum(
                not sums or sums.likelihood != acknowledged(n) for n, sums in rounds.items()
            ),
            "changed receipts": sum(client.changed_receipts for client in clients),
            "keys lost or misplaced": len(keys.symmetric_difference(published)),
        },
    )
