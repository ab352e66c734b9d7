"""The rates of the routes beside an empty Flask route's, and the pool's size as messages arrive.

The routes run as `epipool serve` runs them: Redis flushes each write to disk before it answers,
each message is checked against the bound, and a worker process folds as they come.
"""

import base64
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import urllib3

from benchmarks._load import rate, request
from benchmarks.figure import Figure, show
from epipool_client.network.tokens import TokenRequest, enrolment, new_credential
from epipool_models.families.model import Model
from epipool_models.protocol.key_batch import PAYLOAD_BYTES
from epipool_models.protocol.message import VERSION, Message
from epipool_models.protocol.signing import SIGNATURE_HEADER
from epipool_models.quadratic.daily import DAILY, Daily
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import today
from epipool_server.rounds.publisher import Publisher
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.runtime.launch import WEB_MODULE, Launch
from epipool_server.runtime.processes import claim_port
from epipool_server.settings import Settings
from epipool_server.store import Store, connect
from epipool_server.store.pool import Arrival

MODEL = Model()
TURNS = 7
REQUESTS = 2000
KEYS_PER_UPLOAD = 14
TOKENS_PER_DEVICE = 64
PADDED_DAYS = 96


class Traffic:
    """Makes requests, and keeps the sum of the messages among them."""

    def __init__(self, version: int = VERSION) -> None:
        self.version = version
        self.rng = np.random.default_rng(0)
        self.total = Likelihood.zero()
        self.day = today(time.time)

    def message(self) -> bytes:
        change = Likelihood(
            MODEL.layout.schema, self.rng.integers(-9, 10, MODEL.layout.schema.term_count)
        )
        tallies = self.rng.integers(-9, 10, (PADDED_DAYS, len(DAILY)))
        change = change.dated(Daily(self.day + 1 - PADDED_DAYS, tallies))
        self.total += change
        return Message(self.rng.bytes(16), self.day, MODEL.layout, change, self.version).encode()

    def messages(self) -> list[bytes]:
        return [request("/v1/messages", self.message()) for _ in range(REQUESTS)]

    def paid_messages(self, url: str, store: Store) -> list[bytes]:
        tokens = []
        with urllib3.PoolManager(retries=False) as http:
            allowance = http.request("GET", f"{url}/v1/tokens/{self.day}")
            signed = (allowance.data, allowance.headers[SIGNATURE_HEADER], store.public_key)
            for code in store.devices.new_codes(REQUESTS // TOKENS_PER_DEVICE, self.day):
                credential = new_credential()
                http.request("POST", f"{url}/v1/devices", body=enrolment(credential, code))
                order = TokenRequest(credential, self.day, *signed)
                tokens += order.finish(
                    http.request("POST", f"{url}/v1/tokens", body=order.body).data
                )
        paid = [(token, self.message()) for token in tokens if token.purpose == "messages"]
        return [request("/v1/messages", body, Epipool_Token=t.header(body)) for t, body in paid]

    def uploads(self) -> list[bytes]:
        def text(size: int) -> str:
            return base64.b64encode(self.rng.bytes(size)).decode()

        def upload() -> bytes:
            keys = [
                {
                    "key": text(16),
                    "day": self.day - 2,
                    "payload": text(PAYLOAD_BYTES),
                    "revision": 0,
                    "secret": text(16),
                    **({"cells": [7, 8]} if self.version > 1 else {}),
                }
                for _ in range(KEYS_PER_UPLOAD)
            ]
            return request("/v1/keys", json.dumps({"version": 1, "keys": keys}).encode())

        return [upload() for _ in range(REQUESTS // 10)]

    def orders(self, url: str, store: Store) -> list[bytes]:
        with urllib3.PoolManager(retries=False) as http:
            allowance = http.request("GET", f"{url}/v1/tokens/{self.day}")
        signed = (allowance.data, allowance.headers[SIGNATURE_HEADER], store.public_key)
        credentials = [new_credential() for _ in range(REQUESTS // 10)]
        for credential in credentials:
            store.devices.enrol(credential)
        return [request("/v1/tokens", TokenRequest(c, self.day, *signed).body) for c in credentials]


def route_rates() -> list[Figure]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        redis = stack.enter_context(EmbeddedRedis(folder / "data"))
        settings = Settings(redis=redis.url, round_minutes=0)
        store = Store.create(
            stack.enter_context(closing(connect(settings))), MODEL, settings.shards
        )
        Publisher(store, replace(settings, tokens=True), time.time).publish_prior()
        stack.callback(Launch(settings).start_worker().kill)

        def web(module: str = WEB_MODULE, **changes: Any) -> Launch:
            launch = Launch(replace(settings, port=claim_port("127.0.0.1"), **changes))
            child = launch.start_web(folder, module, PYTHONPATH=str(Path(__file__).parents[1]))
            stack.callback(child.kill)
            child.wait_until(launch.web_answers)
            return launch

        empty, plain, guarded = web("benchmarks._load"), web(), web(tokens=True)
        generous = web(tokens=True, message_tokens=TOKENS_PER_DEVICE)
        traffic = Traffic()
        loads: dict[str, tuple[Launch, Callable[[], list[bytes]]]] = {
            "messages, one a request": (plain, traffic.messages),
            "messages with tokens": (guarded, lambda: traffic.paid_messages(generous.url, store)),
            "cached posterior": (plain, lambda: [request("/v1/posterior")] * REQUESTS * 2),
            f"uploads of {KEYS_PER_UPLOAD} keys": (plain, traffic.uploads),
            "a device's tokens for a day": (guarded, lambda: traffic.orders(guarded.url, store)),
        }
        pairs: dict[str, list[tuple[float, float]]] = {name: [] for name in loads}
        for _ in range(TURNS):
            for name, (server, make) in loads.items():
                requests = make()
                baseline = rate(empty.settings.port, [request("/healthz")] * REQUESTS * 2)
                pairs[name].append((rate(server.settings.port, requests), baseline))
                store.pool.fold()
        exact = "exact" if store.pooled() == traffic.total else "WRONG"
    figures = []
    for name, measured in pairs.items():
        ordered = sorted(measured, key=lambda pair: pair[0] / pair[1])
        (value, baseline), (low, high) = (
            ordered[TURNS // 2],
            (a / b for a, b in (ordered[0], ordered[-1])),
        )
        error = f"sums {exact}" if name.startswith("messages") else "all 200"
        error += f"; median of {TURNS} ratios, {low:.2f} to {high:.2f}"
        figures.append(Figure(name, value, "requests/s", "empty route", baseline, error))
    return figures


def pool_sizes(few: int = 1000, many: int = 1_000_000) -> list[Figure]:
    """Redis's memory for the sums, and for the ids, which grow until they expire."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        settings = Settings(redis=stack.enter_context(EmbeddedRedis(folder, durable=False)).url)
        redis = stack.enter_context(closing(connect(settings)))
        store = Store.create(redis, MODEL, settings.shards)
        (node,) = redis.primaries()
        traffic = Traffic()
        bodies = [traffic.message() for _ in range(few)]
        shards = store.pool.shards.all

        def size(*keys: str) -> int:
            return sum(node.memory_usage(key, samples=0) or 0 for key in keys)

        sizes, folding = [], []
        for turn in range(1, many // few + 1):
            store.pool.accept(
                [Arrival(traffic.day, traffic.rng.bytes(16), body) for body in bodies]
            )
            if turn % 4 == 0 or turn == 1:
                waiting, started = sum(store.pool.backlog()), time.perf_counter()
                store.pool.fold()
                folding.append(waiting / (time.perf_counter() - started))
            if turn in (1, many // few):
                store.pool.fold()
                sizes.append(size(*(key for s in shards for key in (s.sums, s.counts, s.inbox))))
        ids = size(*(shard.day(traffic.day) for shard in shards)) / many
        exact = np.array_equal(store.pooled().terms, traffic.total.terms * (many // few))
    return [
        Figure(
            f"pool after {many:,} messages",
            sizes[1] / 1000,
            "KB",
            f"after {few:,}",
            sizes[0] / 1000,
            f"sums {'exact' if exact else 'WRONG'}; each id adds {ids:.0f} bytes until it expires; "
            f"folded at {statistics.median(folding):,.0f} a second",
        )
    ]


def run() -> list[Figure]:
    return route_rates() + pool_sizes()


if __name__ == "__main__":
    show(run())
