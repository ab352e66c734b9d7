import os
import signal
from contextlib import closing, suppress

import pytest

from epipool_models.protocol.key_batch import PAYLOAD_BYTES, Entry, decode_batch
from epipool_server.errors import Unavailable
from epipool_server.settings import Settings
from epipool_server.store import Store, names
from epipool_server.store.backup import back_up
from epipool_server.store.board import KeyPosting
from epipool_server.store.pool import Arrival
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import DAY, MODEL, NOON, documented_acl, message, noise, rng, total
from tests.support.redis_servers import cluster
from tests.support.relay import HOST, relay
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("cluster")) as nodes:
        yield nodes


@pytest.fixture
def redis(nodes):
    for primary in nodes.primaries():
        primary.ask("FLUSHALL")
    with closing(Connection(nodes.url, timeout=2)) as connection:
        yield connection


def again(step):
    """The first call after a change may only find out about it."""
    with suppress(Unavailable):
        return step()
    return step()


def answers(step):
    with suppress(Unavailable):
        return step()


def posting():
    return KeyPosting(Entry(rng.bytes(16), DAY - 1, rng.bytes(PAYLOAD_BYTES)), 0, b"secret")


def test_a_key_is_kept_when_its_slot_moves_just_after_a_seal(nodes, redis):
    board, days = Store.create(redis, MODEL, shards=1).board, range(DAY - 1, DAY)
    late = posting()
    board.post([posting()], days)
    board.seal(DAY)
    with nodes.moving(board.shards.all[0].state), pytest.raises(Unavailable):
        board.post([late], days)
    assert again(lambda: board.post([late], days)) == [2]
    assert decode_batch(board.batch(board.seal(DAY)).body).entries == (late.entry,)


def test_a_message_counts_once_when_its_slot_moves_just_after_a_fold(nodes, redis):
    store, changes = Store.create(redis, MODEL, shards=1), [noise(), noise()]
    early, late = (Arrival(DAY, rng.bytes(16), message(change)) for change in changes)
    store.pool.accept([early])
    store.pool.fold()
    with nodes.moving(store.pool.shards.all[0].state), pytest.raises(Unavailable):
        store.pool.accept([late])
    assert again(lambda: store.pool.accept([early, late])) == [1, 1]
    assert store.pooled() == total(changes)


def test_no_backup_is_made_of_keys_on_the_move(nodes, store, tmp_path):
    key = store.devices.codes.all[0].state
    with nodes.moving(key), pytest.raises(Unavailable, match="being moved"):
        back_up(store, tmp_path / "backup", NOON)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(Unavailable, match="moved a slot"), store.redis.unmoved(), nodes.moving(key):
        pass
    assert back_up(store, tmp_path / "backup", NOON)["pool"] == store.pool_id


def test_a_cluster_acknowledges_only_what_a_failover_keeps(nodes, redis):
    changes = [noise() for _ in range(200)]
    arrivals = [Arrival(DAY, rng.bytes(16), message(change)) for change in changes]
    store = Store.create(redis, MODEL, shards=16)
    store.pool.accept(arrivals[:100])
    assert all(node.ask("DBSIZE") > 0 for node in nodes.primaries())

    primary = nodes.primaries()[0]  # the one that the URL names
    replica = nodes.replica_of(primary)
    os.kill(replica.process.pid, signal.SIGSTOP)
    # The retry finds the ids on the primary, and must still wait for the replica.
    with pytest.raises(Unavailable, match="0 replicas hold the write"):
        store.pool.accept(arrivals[100:])
    with pytest.raises(Unavailable, match="0 replicas hold the write"):
        store.pool.accept(arrivals[100:])
    os.kill(replica.process.pid, signal.SIGCONT)
    wait_for(nodes.is_whole)
    primary.process.kill()
    wait_for(lambda: replica.is_primary)
    wait_for(lambda: answers(store.pool.backlog))
    primary.process.restart()
    wait_for(nodes.is_whole)

    assert again(lambda: store.pool.accept(arrivals[50:])) == [1] * 150
    assert store.pooled() == total(changes)


def test_the_documented_acl_user_can_run_a_pool(nodes, redis, tmp_path):
    for node in nodes.nodes:
        node.ask(*documented_acl())
    with closing(Connection(nodes.url.replace("//", "//epipool:PASSWORD@"))) as as_user:
        store, change = Store.create(as_user, MODEL, shards=4), noise()
        assert as_user.weaknesses() == []
        store.check_writes()
        store.pool.accept([Arrival(DAY, rng.bytes(16), message(change))])
        store.board.post([posting()], range(DAY - 1, DAY))
        store.board.seal(DAY)
        assert back_up(store, tmp_path / "backup", NOON)["messages"] == 1
        store.expire(DAY + 100, Settings())
        assert store.pooled() == change
    for node in nodes.nodes:
        node.ask("ACL", "SETUSER", "epipool", "-info")
    with (
        closing(Connection(nodes.url.replace("//", "//epipool:PASSWORD@"))) as as_user,
        pytest.raises(Unavailable, match="'info' command"),
    ):
        Store(as_user)


def test_a_cluster_is_found_by_its_name_when_every_address_has_changed(nodes, store, tmp_path):
    with (
        cluster(tmp_path) as former,
        relay(former.nodes[0].port) as name,
        closing(Connection(f"redis://{HOST}:{name.port}")) as redis,
    ):
        assert redis.read("HGET", names.CONTROL, "pool") is None
        for node in former.nodes:
            node.process.kill()
        name.target = nodes.nodes[0].port
        assert again(lambda: redis.read("HGET", names.CONTROL, "pool")) == store.pool_id.encode()
