"""The key board: who may revise each key, the batch that is filling, and the sealed ones."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from epipool_models.protocol.key_batch import Entry, encode_batch
from epipool_models.protocol.signing import Signed, sign
from epipool_models.protocol.slices import COMMON, Index
from epipool_server.store import names
from epipool_server.store.redis.calls import Call, Script, as_dict, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards
from epipool_server.store.slices import Addressed, Slices, keep_first

# KEYS: state, days, the open batch, the owners of the key's day, those of every other day.
# ARGV: key, day, hash of the secret, revision, hash of the payload, entry, the open batch.
# If another batch is open, nothing is written and the reply is its number, in a list.
# An owner's record is: hash of the secret, hash of the payload, revision, ':', batch.
_POST = Script(
    """
    local open = redis.call('HGET', KEYS[1], 'open') or '1'
    if open ~= ARGV[7] then return {tonumber(open)} end
    local key, secret, revision, digest = ARGV[1], ARGV[3], tonumber(ARGV[4]), ARGV[5]
    local record = redis.call('HGET', KEYS[4], key)
    if record then
        if record:sub(1, 16) ~= secret then return 'not_owner' end
        local held, batch = record:sub(33):match('(%d+):(%d+)')
        if revision < tonumber(held) then return 'superseded' end
        if revision == tonumber(held) then
            if record:sub(17, 32) ~= digest then return 'conflict' end
            redis.call('HSET', KEYS[4], key, record)
            return tonumber(batch)
        end
    else
        for i = 5, #KEYS do
            if redis.call('HEXISTS', KEYS[i], key) == 1 then return 'wrong_day' end
        end
    end
    redis.call('HSETNX', KEYS[2], ARGV[2], '')
    redis.call('HSET', KEYS[4], key, secret .. digest .. ARGV[4] .. ':' .. open)
    redis.call('HSET', KEYS[3], key, ARGV[6])
    return tonumber(open)
    """
)

_ANNOUNCE = Script(
    """
    local last = tonumber(redis.call('HGET', KEYS[1], 'last_batch') or 0)
    redis.call('HSET', KEYS[1], 'last_batch', math.max(last, ARGV[1]))
    if last < tonumber(ARGV[1]) then redis.call('HSET', KEYS[2], ARGV[1], ARGV[2]) end
    """,
    when_full=True,
)

_RETIRE = Script(
    """
    local first = tonumber(redis.call('HGET', KEYS[1], 'first_batch') or 1)
    redis.call('HSET', KEYS[1], 'first_batch', math.max(first, ARGV[1] + 1))
    """,
    when_full=True,
)


class Posting(NamedTuple):
    entry: Entry
    revision: int
    secret: bytes
    cells: tuple[int, ...] = (COMMON,)
    mailbox: int | None = None


class Sealed(NamedTuple):
    body: bytes
    signature: str


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


class Board:
    def __init__(self, redis: Connection, shards: int, signing_key: bytes) -> None:
        self._redis = redis
        self._signing_key = signing_key
        self.shards = Shards(redis, "board", shards)
        self.slices = Slices(redis, shards)
        self._last_seen_open = dict.fromkeys(self.shards.all, 1)

    def post(self, postings: Sequence[Posting], days: range) -> list[int | str]:
        """For each key its batch, or the code of its refusal. `days` are those with live keys."""
        answers: dict[int, int | str] = {}
        while left := [place for place in range(len(postings)) if place not in answers]:
            # A copy, so that two revisions of a key cannot be given different guesses.
            guesses = dict(self._last_seen_open)
            calls = [self._post(postings[place], days, guesses) for place in left]
            for place, reply in zip(left, self._redis.write_all(calls), strict=True):
                if isinstance(reply, list):
                    self._last_seen_open[self.shards.of(postings[place].entry.key)] = reply[0]
                else:
                    answers[place] = reply.decode() if isinstance(reply, bytes) else reply
        return [answers[place] for place in range(len(postings))]

    def _post(self, posting: Posting, days: range, open_batches: Mapping[names.Shard, int]) -> Call:
        (key, day, payload), revision, secret, cells, mailbox = posting
        shard = self.shards.of(key)
        number = open_batches[shard]
        owners = [shard.day(day), *(shard.day(other) for other in days if other != day)]
        return _POST(
            [shard.state, shard.days, shard.pending(number), *owners],
            key,
            day,
            # Salted, so that one secret used for two keys does not link them.
            _digest(key + secret),
            revision,
            _digest(key + payload),
            Addressed(posting.entry, cells, mailbox).pending(),
            number,
        )

    def span(self) -> tuple[int, int]:
        """The oldest batch still held, and the newest sealed."""
        first, last = self._redis.read("HMGET", names.CONTROL, "first_batch", "last_batch")
        return int(first or 1), int(last or 0)

    def waiting(self) -> int:
        """Keys in the next batch."""
        number = self.span()[1] + 1
        return sum(
            self._redis.read_all([command("HLEN", s.pending(number)) for s in self.shards.all])
        )

    def batch(self, number: int) -> Sealed | None:
        body, signature = self._redis.read("HMGET", names.batch(number), "body", "signature")
        return None if body is None else Sealed(body, signature.decode())

    def index(self, number: int) -> bytes | None:
        key = names.batch(number)
        index, signature = self._redis.read("HMGET", key, "index", "signature")
        return index or (signature and Index(number, {}, whole=True).encode())

    def load(self, day: int) -> dict[str, Any]:
        """Of the batches that were sealed on `day`."""
        kept = as_dict(self._redis.read("HGETALL", names.KEPT_BATCHES))
        return self.slices.load(int(number) for number in kept if int(kept[number]) == day)

    def seal(self, day: int, number: int | None = None, whole: bool = True) -> int:
        """Seal the next batch. Each step can be repeated, so a crash or a rival does no harm.

        With `whole`, all but its mailboxes is also kept in one piece, for phones with no cell.
        """
        number = number or self.span()[1] + 1
        self.shards.close(number)
        held: dict[bytes, bytes] = {}
        for shard in self.shards.all:
            held |= self._redis.whole(shard.pending(number))
        addressed = [Addressed.of(key, value) for key, value in held.items()]
        record: dict[str, bytes | str] = {}
        # The first release may have stored the batch, and stopped while clearing what it was from.
        if (begun := self.index(number)) is None or not Index.decode(begun).whole:
            record = self.slices.store(number, addressed)
        if whole:
            body = encode_batch(number, (each.entry for each in addressed if each.mailbox is None))
            record |= {"body": body, "signature": sign(self._signing_key, Signed.BATCH, body)}
        self._redis.write(keep_first(names.batch(number), record))
        self._redis.write_all([command("UNLINK", s.pending(number)) for s in self.shards.all])
        self._redis.write(_ANNOUNCE([names.CONTROL, names.KEPT_BATCHES], number, day))
        return number

    def expire(self, before_day: int) -> None:
        """Forget keys of earlier days, and the batches that can hold no later key."""
        self.shards.forget(before_day)
        kept = as_dict(self._redis.read("HGETALL", names.KEPT_BATCHES))
        for number in sorted(map(int, kept)):
            if int(kept[b"%d" % number]) > before_day:
                return
            self._redis.write(_RETIRE([names.CONTROL], number))
            self._redis.write(command("UNLINK", names.batch(number)))
            self.slices.drop(number)
            self._redis.write(command("HDEL", names.KEPT_BATCHES, number))
