"""What the sharded parts of the store have in common."""

import zlib

from epipool_server.store.names import Shard
from epipool_server.store.redis.calls import Script, command
from epipool_server.store.redis.connection import Connection

# A shard that was never closed is filling number 1.
_CLOSE = Script(
    """
    local open = tonumber(redis.call('HGET', KEYS[1], 'open') or 1)
    redis.call('HSET', KEYS[1], 'open', math.max(open, ARGV[1] + 1))
    """,
    when_full=True,
)

_FORGET = Script(
    """
    local before = tonumber(redis.call('HGET', KEYS[1], 'forgotten_before') or 0)
    redis.call('HSET', KEYS[1], 'forgotten_before', math.max(before, ARGV[1] + 1))
    redis.call('HDEL', KEYS[2], ARGV[1])
    redis.call('UNLINK', KEYS[3])
    """,
    when_full=True,
)


class Shards:
    def __init__(self, redis: Connection, family: str, count: int) -> None:
        self._redis = redis
        self.all = [Shard(family, index) for index in range(count)]

    def of(self, name: bytes) -> Shard:
        return self.all[zlib.crc32(name) % len(self.all)]

    def open_number(self) -> int:
        """The highest round or batch that any shard is filling."""
        replies = self._redis.read_all([command("HGET", s.state, "open") for s in self.all])
        return max(int(reply or 1) for reply in replies)

    def close(self, number: int) -> None:
        """Once this returns, nothing more joins round or batch `number`, or an earlier one."""
        self._redis.write_all([_CLOSE([shard.state], number) for shard in self.all])

    def forget(self, before_day: int) -> None:
        held = self._redis.read_all([command("HKEYS", shard.days) for shard in self.all])
        calls = [
            _FORGET([shard.state, shard.days, shard.day(day)], day)
            for shard, days in zip(self.all, held, strict=True)
            for day in map(int, days)
            if day < before_day
        ]
        self._redis.write_all(calls)
