"""Exactly-once pooling: a message is accepted into an inbox, then folded into its round's sum."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from epipool_models.protocol.message import change_of
from epipool_server.errors import Unavailable
from epipool_server.store.models import Models
from epipool_server.store.names import Shard
from epipool_server.store.redis.calls import Argument, Script, as_dict, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards
from epipool_server.sums import Sums

# Receipts that are not rounds.
FORGOTTEN = -1
TURNED_AWAY = -2

_FOLD_MESSAGES = 256

# KEYS: state, days, inbox, counts, then each message's ids. ARGV: day, id, body for each.
# An empty body turns the id away for good, unless it is already counted.
_ACCEPT = Script(
    f"""
    local state = redis.call('HMGET', KEYS[1], 'open', 'forgotten_before')
    local open, forgotten_before = state[1] or '1', tonumber(state[2] or 0)
    local receipts = {{}}
    for i = 1, #ARGV / 3 do
        local day, id, body = ARGV[3 * i - 2], ARGV[3 * i - 1], ARGV[3 * i]
        local receipt = {FORGOTTEN}
        if tonumber(day) >= forgotten_before then
            receipt = redis.call('HGET', KEYS[4 + i], id)
            if not receipt then
                redis.call('HSETNX', KEYS[2], day, '')
                receipt = {TURNED_AWAY}
                if #body > 0 then
                    receipt = open
                    redis.call('HSET', KEYS[3], open .. ':' .. day .. ':' .. id, body)
                    redis.call('HINCRBY', KEYS[4], open, 1)
                end
            end
            redis.call('HSET', KEYS[4 + i], id, receipt)
        end
        receipts[i] = tonumber(receipt)
    end
    return receipts
    """
)

# KEYS: inbox, sums. ARGV: round, hash of the old sum, new sum, the fields that it adds.
# A second worker, or a failover, changes the old sum or the inbox, and the fold is then dropped.
_FOLD = Script(
    """
    if redis.sha1hex(redis.call('HGET', KEYS[2], ARGV[1]) or '') ~= ARGV[2] then return 0 end
    for i = 4, #ARGV do
        if redis.call('HEXISTS', KEYS[1], ARGV[i]) == 0 then return 0 end
    end
    redis.call('HSET', KEYS[2], ARGV[1], ARGV[3])
    return redis.call('HDEL', KEYS[1], unpack(ARGV, 4))
    """,
    when_full=True,
)


class Arrival(NamedTuple):
    day: int
    id: bytes
    body: bytes


class Pool:
    def __init__(self, redis: Connection, shards: int, models: Models) -> None:
        self._redis, self._models = redis, models
        self.shards = Shards(redis, "pool", shards)

    def accept(self, arrivals: Sequence[Arrival]) -> list[int]:
        """Each message's receipt: the round from which it counts, FORGOTTEN or TURNED_AWAY."""
        by_shard: dict[Shard, list[int]] = {}
        for place, arrival in enumerate(arrivals):
            by_shard.setdefault(self.shards.of(arrival.id), []).append(place)
        calls = []
        for shard, places in by_shard.items():
            keys = [shard.state, shard.days, shard.inbox, shard.counts]
            arguments: list[Argument] = []
            for place in places:
                keys.append(shard.day(arrivals[place].day))
                arguments += arrivals[place]
            calls.append(_ACCEPT(keys, *arguments))
        receipts = [0] * len(arrivals)
        for places, replies in zip(by_shard.values(), self._redis.write_all(calls), strict=True):
            for place, receipt in zip(places, replies, strict=True):
                receipts[place] = receipt
        return receipts

    def receipts(self, arrivals: Sequence[Arrival]) -> list[int | None]:
        """The receipts that these messages already have."""
        calls = [command("HGET", self.shards.of(a.id).day(a.day), a.id) for a in arrivals]
        return [None if held is None else int(held) for held in self._redis.read_all(calls)]

    def backlog(self) -> list[int]:
        """Messages waiting to be folded, by shard."""
        return self._redis.read_all([command("HLEN", shard.inbox) for shard in self.shards.all])

    def fold(self) -> None:
        """Fold about as many messages as are waiting now. Any number of callers may race."""
        for shard, waiting in zip(self.shards.all, self.backlog(), strict=True):
            for _ in range(0, waiting, _FOLD_MESSAGES):
                self._fold_some(shard)

    def count(self, rounds: Callable[[int], bool]) -> int:
        """How many messages the chosen rounds have accepted."""
        replies = self._redis.read_all([command("HGETALL", s.counts) for s in self.shards.all])
        counts = (pair for reply in replies for pair in as_dict(reply).items())
        return sum(int(count) for number, count in counts if rounds(int(number)))

    def sums(self, rounds: Callable[[int], bool]) -> Sums:
        """At least every message that the chosen rounds had accepted when this was called."""
        total = Sums.zero()
        for shard in self.shards.all:
            counts = as_dict(self._redis.read("HGETALL", shard.counts))
            for number, count in counts.items():
                if rounds(int(number)):
                    total += self._folded(shard, number, int(count))
        return total

    def drop(self, through: int) -> None:
        """Discard the sums of rounds that a stored publication has taken over."""
        for shard in self.shards.all:
            held = {
                *self._redis.read("HKEYS", shard.counts),
                *self._redis.read("HKEYS", shard.sums),
            }
            if old := [number for number in held if int(number) <= through]:
                calls = [command("HDEL", key, *old) for key in (shard.counts, shard.sums)]
                self._redis.write_all(calls)

    def _folded(self, shard: Shard, number: bytes, count: int) -> Sums:
        more = True
        while True:
            stored = self._redis.read("HGET", shard.sums, number)
            sums = Sums.decode(stored, self._models.current().layout) if stored else Sums.zero()
            if sums.messages >= count:
                return sums
            if not more:
                if self._redis.read("HEXISTS", shard.counts, number):
                    raise Unavailable("Redis failed over while messages were being added up")
                return sums  # another worker has published this round, and dropped it
            more = self._fold_some(shard)

    def _fold_some(self, shard: Shard) -> bool:
        """Whether the inbox held anything."""
        waiting = as_dict(self._redis.read("HRANDFIELD", shard.inbox, _FOLD_MESSAGES, "WITHVALUES"))
        by_round: dict[bytes, list[bytes]] = {}
        for field in waiting:
            by_round.setdefault(field.partition(b":")[0], []).append(field)
        for number, fields in by_round.items():
            layout = self._models.current().layout
            sums = Sums.with_withdrawals([change_of(waiting[field], layout) for field in fields])
            old = self._redis.read("HGET", shard.sums, number) or b""
            if old:
                sums += Sums.decode(old, layout)
            digest = hashlib.sha1(old, usedforsecurity=False).hexdigest()
            # No wait for replicas: one that missed this fold still has the messages.
            fold = _FOLD([shard.inbox, shard.sums], number, digest, sums.encode(), *fields)
            self._redis.read_all([fold])
        return bool(waiting)
