"""An aggregator's record of an epoch: which reports it has counted, and the sum of their shares.

Both aggregators keep one. A share joins the sum in the same step that records its id.
"""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from epipool_models.private.fields import FIELD64, Elements
from epipool_server.store import names
from epipool_server.store.names import Shard
from epipool_server.store.redis.calls import Script, as_dict, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards
from epipool_server.store.slices import keep_first

# An id's record is one of these, and then a hash of its report.
PENDING, ACCEPTED, REJECTED = b"p", b"a", b"r"
_TALLY = struct.Struct("<BQ32s")
_VERSION = 1

# KEYS: state, ids, journal. ARGV: id, record and journal entry, for each report.
# The reply is each id's record, which is empty for one that came after the close.
_JOURNAL = Script(
    """
    local closed, records = redis.call('HEXISTS', KEYS[1], 'closed') == 1, {}
    for i = 1, #ARGV, 3 do
        local record = redis.call('HGET', KEYS[2], ARGV[i])
        if not (record or closed) then
            record = ARGV[i + 1]
            redis.call('HSET', KEYS[3], ARGV[i], ARGV[i + 2])
        end
        if record then redis.call('HSET', KEYS[2], ARGV[i], record) end
        records[#records + 1] = record or ''
    end
    return records
    """
)

# KEYS: as above. ARGV: whether it was closed, the old tally's hash and the new tally; then id, old
# record and new record, for each report. Nothing is written if any of that has changed.
_SETTLE = Script(
    """
    if redis.call('HEXISTS', KEYS[1], 'closed') ~= tonumber(ARGV[1]) then return 0 end
    if redis.sha1hex(redis.call('HGET', KEYS[1], 'tally') or '') ~= ARGV[2] then return 0 end
    for i = 4, #ARGV, 3 do
        if (redis.call('HGET', KEYS[2], ARGV[i]) or '') ~= ARGV[i + 1] then return 0 end
    end
    local ids = {}
    redis.call('HSET', KEYS[1], 'tally', ARGV[3])
    for i = 4, #ARGV, 3 do
        if ARGV[i + 2] ~= '' then redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 2]) end
        ids[#ids + 1] = ARGV[i]
    end
    redis.call('HDEL', KEYS[3], unpack(ids))
    return 1
    """,
    when_full=True,
)


class Tally(NamedTuple):
    """`checksum` is the XOR of the hashes of the reports' ids."""

    reports: int = 0
    checksum: int = 0
    total: Elements = FIELD64.array([0])

    def joined(self, other: "Tally") -> "Tally":
        total = FIELD64.add(self.total, other.total)
        return Tally(self.reports + other.reports, self.checksum ^ other.checksum, total)

    def encode(self) -> bytes:
        head = _TALLY.pack(_VERSION, self.reports, self.checksum.to_bytes(32))
        return head + FIELD64.encode(self.total)

    @classmethod
    def decode(cls, data: bytes | None) -> "Tally":
        if not data:
            return cls()
        _, reports, checksum = _TALLY.unpack_from(data)
        return cls(
            reports, int.from_bytes(checksum), np.frombuffer(data, "<u8", offset=_TALLY.size)
        )


class Verdict(NamedTuple):
    """`share` is None if the report is rejected."""

    id: bytes
    digest: bytes
    share: Elements | None


class Reports:
    """An epoch goes by its projection's name."""

    def __init__(self, redis: Connection, shards: int) -> None:
        self._redis, self._shards = redis, Shards(redis, "reports", shards)
        self._registered: set[bytes] = set()

    def register(self, name: bytes, pool: str, epoch: int) -> None:
        """So that `forget` can find it."""
        if name not in self._registered:
            self._redis.write(keep_first(names.EPOCHS, {name.hex(): f"{pool}:{epoch}"}))
            self._registered.add(name)

    def record(self, name: bytes, id_: bytes) -> bytes:
        return bytes(self._redis.read("HGET", self._shards.of(id_).epoch(name)[1], id_) or b"")

    def journal(self, name: bytes, entries: Sequence[tuple[bytes, bytes, bytes]]) -> list[bytes]:
        """Note each (id, digest, entry) as pending, unless the id is known. Returns the records."""
        calls = [
            _JOURNAL(self._shards.of(id_).epoch(name), id_, PENDING + digest, entry)
            for id_, digest, entry in entries
        ]
        return [record for (record,) in self._redis.write_all(calls)]

    def pending(self, name: bytes) -> Iterator[bytes]:
        """The journal's entries. Once the epoch is closed, none is missed."""
        for shard in self._shards.all:
            yield from self._redis.whole(shard.epoch(name)[2]).values()

    def settle(self, name: bytes, verdicts: Sequence[Verdict]) -> dict[bytes, bytes]:
        """Count each report once, and return each id's record. An earlier verdict stands."""
        waiting, records = defaultdict[Shard, dict[bytes, Verdict]](dict), {}
        for verdict in verdicts:
            waiting[self._shards.of(verdict.id)].setdefault(verdict.id, verdict)
        while waiting:
            reads = [
                call
                for shard, own in waiting.items()
                for call in (
                    command("HMGET", shard.epoch(name)[0], "closed", "tally"),
                    command("HMGET", shard.epoch(name)[1], *own),
                )
            ]
            replies, calls = iter(self._redis.read_all(reads)), []
            for shard, own in waiting.items():
                (closed, stored), held = next(replies), next(replies)
                tally, words = Tally.decode(stored), []
                for (id_, digest, share), old in zip(own.values(), held, strict=True):
                    records[id_] = old = old or b""
                    if old == PENDING + digest or not (old or closed):
                        records[id_] = (REJECTED if share is None else ACCEPTED) + digest
                        if share is not None:
                            checksum = int.from_bytes(hashlib.sha256(id_).digest())
                            tally = tally.joined(Tally(1, checksum, share))
                    words += [id_, old, records[id_]]
                seen = hashlib.sha1(stored or b"", usedforsecurity=False).hexdigest()
                calls.append(
                    _SETTLE(shard.epoch(name), int(bool(closed)), seen, tally.encode(), *words)
                )
            for shard, done in zip(list(waiting), self._redis.write_all(calls), strict=True):
                if done:
                    del waiting[shard]
        return records

    def close(self, name: bytes) -> None:
        """For good: once this returns, no further id joins the epoch."""
        calls = [keep_first(shard.epoch(name)[0], {"closed": "1"}) for shard in self._shards.all]
        self._redis.write_all(calls)

    def tally(self, name: bytes) -> Tally:
        calls = [command("HGET", shard.epoch(name)[0], "tally") for shard in self._shards.all]
        total = Tally()
        for stored in self._redis.read_all(calls):
            total = total.joined(Tally.decode(stored))
        return total

    def released(self, name: bytes, offered: Tally | None = None) -> Tally | None:
        """The first that was ever offered for this epoch, so that noise is drawn only once."""
        if offered is not None:
            self._redis.write(keep_first(names.RELEASES, {name.hex(): offered.encode()}))
        if not (stored := self._redis.read("HGET", names.RELEASES, name.hex())):
            return None
        if offered is None:  # what a killed writer left may not have reached the replicas
            self._redis.write(keep_first(names.RELEASES, {name.hex(): stored}))
        return Tally.decode(stored)

    def forget(self, pool: str, before_epoch: int) -> None:
        """Drop the ids and sums of earlier epochs. They stay closed."""
        for field, value in as_dict(self._redis.read("HGETALL", names.EPOCHS)).items():
            own_pool, _, epoch = value.decode().rpartition(":")
            if own_pool == pool and int(epoch) < before_epoch:
                self.close(name := bytes.fromhex(field.decode()))
                for state, *rest in (shard.epoch(name) for shard in self._shards.all):
                    calls = [command("UNLINK", key) for key in rest]
                    self._redis.write_all([*calls, command("HDEL", state, "tally")])
                self._redis.write(command("HDEL", names.EPOCHS, field))
