import os
import signal
from contextlib import closing, suppress

import pytest

from benchmarks._cluster import cluster, wait_for
from benchmarks.durability import storm
from epipool_server.errors import Unavailable
from epipool_server.store import Store
from epipool_server.store.pool import Arrival
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import DAY, MODEL, message, noise, rng, total


def test_kills_under_load_lose_and_double_nothing(tmp_path):
    result = storm(tmp_path, messages=800, kills=3, model=MODEL)
    assert result.retries > 0
    assert result.pooled_messages == result.messages >= 800
    assert not any(result.faults.values()), result.faults


def test_a_cluster_acknowledges_only_what_a_failover_keeps(tmp_path):
    changes = [noise() for _ in range(200)]
    arrivals = [Arrival(DAY, rng.bytes(16), message(change)) for change in changes]
    with cluster(tmp_path) as nodes, closing(Connection(nodes.url, timeout=1)) as redis:
        store = Store.create(redis, MODEL, shards=16)
        store.pool.accept(arrivals[:100])
        assert all(node.ask("DBSIZE") > 0 for node in nodes.primaries())

        primary = nodes.primaries()[0]
        replica = nodes.replica_of(primary)
        os.kill(replica.process.pid, signal.SIGSTOP)
        # The retry finds the ids on the primary, and must still wait for the replica.
        for _ in range(2):
            with pytest.raises(Unavailable, match="0 replicas hold the write"):
                store.pool.accept(arrivals[100:])
        os.kill(replica.process.pid, signal.SIGCONT)
        wait_for(nodes.is_whole)
        nodes.fail_over(primary)

        with suppress(Unavailable):
            store.pool.backlog()  # finds out that the primary has changed
        assert store.pool.accept(arrivals[50:]) == [1] * 150
        assert store.pooled() == total(changes)
