"""The key board: who may revise each key, the batch that is filling, and the sealed ones."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from epipool_models.protocol.key_batch import Entry, encode_batch
from epipool_models.protocol.signing import Signed, sign
from epipool_models.protocol.slices import COMMON, Index
from epipool_server.store import names
from epipool_server.store.redis.calls import Argument, Call, Script, as_dict, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards
from epipool_server.store.slices import Addressed, Slices, keep_first

# KEYS: state, days, the open batch, then each day's owners. ARGV: the open batch; then for each
# key: its day's place in KEYS, key, day, hash of the secret, revision, hash of the payload, entry.
# The reply has an answer for each. If another batch is open, nothing is done and it is that number.
# An owner's record is: hash of the secret, hash of the payload, revision, ':', batch.
_POST = Script(
    """
    local open = redis.call('HGET', KEYS[1], 'open') or '1'
    if open ~= ARGV[1] then return tonumber(open) end
    local function post(own, key, day, secret, revision, digest, entry)
        local record = redis.call('HGET', KEYS[own], key)
        if record then
            if record:sub(1, 16) ~= secret then return 'not_owner' end
            local held, batch = record:sub(33):match('(%d+):(%d+)')
            if tonumber(revision) < tonumber(held) then return 'superseded' end
            if tonumber(revision) == tonumber(held) then
                if record:sub(17, 32) ~= digest then return 'conflict' end
                redis.call('HSET', KEYS[own], key, record)
                return tonumber(batch)
            end
        else
            for i = 4, #KEYS do
                if redis.call('HEXISTS', KEYS[i], key) == 1 then return 'wrong_day' end
            end
        end
        redis.call('HSETNX', KEYS[2], day, '')
        redis.call('HSET', KEYS[own], key, secret .. digest .. revision .. ':' .. open)
        redis.call('HSET', KEYS[3], key, entry)
        return tonumber(open)
    end
    local answers = {}
    for i = 2, #ARGV, 7 do
        answers[#answers + 1] = post(tonumber(ARGV[i]), unpack(ARGV, i + 1, i + 6))
    end
    return answers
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


class KeyPosting(NamedTuple):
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

    def post(self, postings: Sequence[KeyPosting], days: range) -> list[int | str]:
        """For each key its batch, or the code of its refusal. `days` are those with live keys."""
        answers: dict[int, int | str] = {}
        waiting: dict[names.Shard, list[int]] = {}
        for place, posting in enumerate(postings):
            waiting.setdefault(self.shards.of(posting.entry.key), []).append(place)
        while waiting:
            calls = [self._post(s, [postings[at] for at in waiting[s]], days) for s in waiting]
            for shard, reply in zip(list(waiting), self._redis.write_all(calls), strict=True):
                if isinstance(reply, int):
                    self._last_seen_open[shard] = reply
                    continue
                for place, answer in zip(waiting.pop(shard), reply, strict=True):
                    answers[place] = answer.decode() if isinstance(answer, bytes) else answer
        return [answers[place] for place in range(len(postings))]

    def _post(self, shard: names.Shard, postings: Sequence[KeyPosting], days: range) -> Call:
        number, arguments = self._last_seen_open[shard], list[Argument]()
        live = sorted({*days, *(posting.entry.day for posting in postings)})
        keys = [shard.state, shard.days, shard.pending(number)]
        for entry, revision, secret, cells, mailbox in postings:
            key, day, payload = entry
            # Salted, so that one secret used for two keys does not link them.
            hashes = _digest(key + secret), revision, _digest(key + payload)
            value = Addressed(entry, cells, mailbox).pending()
            arguments += [len(keys) + 1 + live.index(day), key, day, *hashes, value]
        return _POST([*keys, *map(shard.day, live)], number, *arguments)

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
