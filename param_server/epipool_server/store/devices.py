"""Enrolment codes, enrolled devices, and the tokens issued and spent each day. All are hashed."""

import hashlib
import secrets
from collections.abc import Sequence

from epipool_server.store.redis.calls import Script, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards

# Crockford's base 32: no letter that can be mistaken for a digit. 16 of them are 80 bits.
_ALPHABET = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_CODE_LENGTH = 16
_AS_TYPED = str.maketrans("OIL", "011", " -")

# KEYS: days, that day's hash. ARGV: day, field, value. The first value stays; a retry matches it.
_ONCE = Script(
    """
    local held = redis.call('HGET', KEYS[2], ARGV[2])
    if held and held ~= ARGV[3] then return 0 end
    redis.call('HSETNX', KEYS[1], ARGV[1], '')
    redis.call('HSET', KEYS[2], ARGV[2], ARGV[3])
    return 1
    """
)

# KEYS: the codes of each day. ARGV: code, claim.
_CLAIM = Script(
    """
    for i = 1, #KEYS do
        local held = redis.call('HGET', KEYS[i], ARGV[1])
        if held == '' or held == ARGV[2] then
            redis.call('HSET', KEYS[i], ARGV[1], ARGV[2])
            return 1
        end
    end
    return 0
    """
)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def _as_made(code: str) -> bytes:
    return code.strip().upper().translate(_AS_TYPED).encode(errors="replace")


class Devices:
    def __init__(self, redis: Connection, shards: int) -> None:
        self._redis = redis
        self.codes = Shards(redis, "codes", shards)
        self.issued = Shards(redis, "issued", shards)
        self.spent = Shards(redis, "spent", shards)
        # A private pool's tokens go by the epoch, which then stands for the day.
        self._of_epochs = (
            Shards(redis, "epoch-issued", shards),
            Shards(redis, "epoch-spent", shards),
        )

    def forget_epochs(self, before: int) -> None:
        """The open epoch's predecessor stays, in case the publication that ends it fails."""
        for shards in self._of_epochs:
            held = {day for shard in shards.all for day in self._redis.read("HKEYS", shard.days)}
            shards.forget(max((int(day) for day in held if int(day) < before), default=0))

    def new_codes(self, count: int, day: int) -> list[str]:
        codes, calls = [], []
        for _ in range(count):
            letters = "".join(secrets.choice(_ALPHABET) for _ in range(_CODE_LENGTH))
            codes.append("-".join(letters[i : i + 4] for i in range(0, _CODE_LENGTH, 4)))
            name = _digest(letters.encode())
            shard = self.codes.of(name)
            calls.append(_ONCE([shard.days, shard.day(day)], day, name, b""))
        self._redis.write_all(calls)
        return codes

    def claim(self, code: str, credential: bytes, days: range) -> bool:
        """Use up a code made on one of `days`. What is stored does not lead to the device."""
        name = _digest(_as_made(code))
        keys = [self.codes.of(name).day(day) for day in days]
        return bool(self._redis.write(_CLAIM(keys, name, _digest(_as_made(code) + credential))))

    def enrol(self, credential: bytes) -> None:
        name = _digest(credential)
        self._redis.write(command("HSET", self.issued.of(name).devices, name, b""))

    def is_enrolled(self, credential: bytes) -> bool:
        name = _digest(credential)
        return bool(self._redis.read("HEXISTS", self.issued.of(name).devices, name))

    def issue(self, credential: bytes, day: int, request: bytes, of_epoch: bool = False) -> bool:
        """Whether `request` is the device's one request for that day's tokens."""
        name = _digest(b"%d:" % day + credential)
        shard = (self._of_epochs[0] if of_epoch else self.issued).of(name)
        call = _ONCE([shard.days, shard.day(day)], day, name, _digest(request))
        return bool(self._redis.write(call))

    def spend(self, day: int, uses: Sequence[tuple[bytes, bytes]], of_epoch: bool = False) -> bool:
        """Whether each (token, what it pays for) is the token's first use, or a retry of that."""
        calls = []
        for token, purchase in uses:
            name = _digest(token)
            shard = (self._of_epochs[1] if of_epoch else self.spent).of(name)
            calls.append(_ONCE([shard.days, shard.day(day)], day, name, _digest(purchase)))
        return all(self._redis.write_all(calls))
