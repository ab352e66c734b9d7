import gzip
from contextlib import closing

import pytest

from epipool_models.protocol.key_batch import Entry, decode_batch
from epipool_server.errors import SetupError
from epipool_server.rounds.publisher import Publisher
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.settings import Settings
from epipool_server.store import Store, names
from epipool_server.store.backup import SPARE_NUMBERS, back_up, restore
from epipool_server.store.board import KeyPosting
from epipool_server.store.pool import Arrival
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import DAY, MODEL, NOON, faint, message, rng, total

SETTINGS = Settings(min_new_messages=0)
DAYS = range(DAY - 14, DAY)


@pytest.fixture
def empty(tmp_path):
    with EmbeddedRedis(tmp_path / "new", False) as server, closing(Connection(server.url)) as redis:
        yield redis


def arrival(change):
    return Arrival(DAY, rng.bytes(16), message(change))


def test_a_restored_pool_goes_on_and_voids_what_came_after_the_backup(
    store, empty, tmp_path, refitter
):
    changes = [faint() for _ in range(5)]
    published, waiting, lost = map(arrival, changes[:3])
    store.pool.accept([published])
    Publisher(store, SETTINGS, lambda: NOON, refitter).run_round()
    store.pool.accept([waiting])
    posting = KeyPosting(Entry(bytes(16), DAY - 1, bytes(256)), 0, b"secret")
    store.board.post([posting], DAYS)
    store.devices.enrol(b"device")
    path = tmp_path / "backup"
    assert back_up(store, path, NOON)["messages"] == 2
    assert path.stat().st_mode & 0o077 == 0
    (lost_receipt,) = store.pool.accept([lost])

    restored = restore(empty, path, SETTINGS, NOON + 86_400)
    assert (restored.pool_id, restored.public_key) == (store.pool_id, store.public_key)
    assert restored.rounds.file(1, "publication") == store.rounds.file(1, "publication")
    assert restored.devices.is_enrolled(b"device")
    assert decode_batch(restored.board.batch(1).body).entries == (posting.entry,)
    assert restored.board.span() == (1, SPARE_NUMBERS + 24)
    assert restored.board.post([posting._replace(secret=b"other")], DAYS) == ["not_owner"]

    next_round = 2 + SPARE_NUMBERS + 1 + 1
    assert restored.pool.accept([published, waiting, arrival(changes[3])]) == [1, 2, next_round]
    publication = Publisher(restored, SETTINGS, lambda: NOON, refitter).run_round().publication
    assert publication.round == next_round
    assert publication.voided_rounds == tuple(range(lost_receipt, next_round))
    assert restored.rounds.sums(next_round).likelihood == total([*changes[:2], changes[3]])


def test_a_damaged_backup_restores_nothing(store, empty, tmp_path):
    store.pool.accept([arrival(faint())])
    path = tmp_path / "backup"
    back_up(store, path, NOON)
    whole = path.read_bytes()
    plain = gzip.decompress(whole)
    for data, cause in [
        (whole[:-3], "not a whole"),
        (whole[:-6] + bytes([whole[-6] ^ 1]) + whole[-5:], "not a whole"),
        (gzip.compress(plain[:-8]), "not a whole"),
        (gzip.compress(b"id,onset\n"), "not a whole"),
        (b"", "not a whole"),
        (gzip.compress(plain.replace(b'"version": 1', b'"version": 2', 1)), "has version 2"),
    ]:
        path.write_bytes(data)
        with pytest.raises(SetupError, match=cause):
            restore(empty, path, SETTINGS, NOON)
    assert empty.keys("") == []


def test_restore_never_overwrites_a_pool(store, tmp_path):
    back_up(store, tmp_path / "backup", NOON)
    with pytest.raises(SetupError, match="already holds a pool"):
        restore(store.redis, tmp_path / "backup", SETTINGS, NOON)


def test_a_store_of_a_later_release_or_half_restored_is_refused(store):
    store.redis.read("HSET", names.CONTROL, "version", names.VERSION + 1)
    with pytest.raises(SetupError, match="has version 2"):
        Store.create(store.redis, MODEL, 1)
    store.redis.read("DEL", names.CONTROL)
    with pytest.raises(SetupError, match="part of a pool"):
        Store.create(store.redis, MODEL, 1)
