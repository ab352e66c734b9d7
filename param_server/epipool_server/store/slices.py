"""A sealed batch as slices, spread over the shards, with its index and its load."""

import json
import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from epipool_models.protocol import slices
from epipool_models.protocol.key_batch import PAYLOAD_BYTES, Entry
from epipool_models.protocol.slices import COMMON, Index, Slice
from epipool_server.store import names
from epipool_server.store.redis.calls import Call, Script, command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards

_DAY_BYTES = 4
# After the payload, where the first release had nothing: what follows, and then its numbers.
_CELLS, _MAILBOX = b"\x01", b"\x02"
_SEALED = "sealed"
_BYTES_AT_ONCE = 2**20

# Whoever seals first has seen every entry. What is held is written again, for the replicas.
_KEEP_FIRST = Script(
    """
    for i = 1, #ARGV, 2 do
        redis.call('HSET', KEYS[1], ARGV[i], redis.call('HGET', KEYS[1], ARGV[i]) or ARGV[i + 1])
    end
    """,
    when_full=True,
)


def keep_first(key: str, fields: Mapping[str, bytes | str]) -> Call:
    return _KEEP_FIRST([key], *(word for pair in fields.items() for word in pair))


class Addressed(NamedTuple):
    """An entry and who is to read it: a mailbox, or else these cells."""

    entry: Entry
    cells: tuple[int, ...] = (COMMON,)
    mailbox: int | None = None

    def pending(self) -> bytes:
        """Its value while its batch is open."""
        value = self.entry.day.to_bytes(_DAY_BYTES, "little") + self.entry.payload
        if self.mailbox is not None:
            return value + _MAILBOX + struct.pack("<I", self.mailbox)
        if self.cells == (COMMON,):
            return value
        return value + _CELLS + struct.pack(f"<{len(self.cells)}I", *self.cells)

    @classmethod
    def of(cls, key: bytes, value: bytes) -> "Addressed":
        end = _DAY_BYTES + PAYLOAD_BYTES
        entry = Entry(key, int.from_bytes(value[:_DAY_BYTES], "little"), value[_DAY_BYTES:end])
        numbers = tuple(number for (number,) in struct.iter_unpack("<I", value[end + 1 :]))
        if value[end : end + 1] == _MAILBOX:
            return cls(entry, (), numbers[0])
        return cls(entry, numbers or (COMMON,))


def _cut(number: int, addressed: Iterable[Addressed]) -> tuple[Index, dict[str, list[Entry]]]:
    by_name: dict[str, list[Entry]] = defaultdict(list)
    days: dict[int, set[int]] = defaultdict(set)
    bits = set()
    for entry, cells, mailbox in addressed:
        if mailbox is not None:
            by_name[slices.mailbox_name(mailbox)].append(entry)
            bits.add(mailbox.bit_length() - 1)
        for cell in cells:
            days[cell].add(entry.day)
            for name in {slices.cell_name(cell), slices.cell_name(cell, entry.day)}:
                by_name[name].append(entry)
    return Index(number, {c: frozenset(d) for c, d in days.items()}, frozenset(bits)), by_name


class Slices:
    def __init__(self, redis: Connection, shards: int) -> None:
        self._redis, self._shards = redis, Shards(redis, "board", shards)

    def _key(self, number: int, name: str) -> str:
        return names.slices(number, self._shards.of(name.encode()).index)

    def store(self, number: int, addressed: Iterable[Addressed]) -> dict[str, bytes | str]:
        """Returns the index and the load, for the batch's own record."""
        index, by_name = _cut(number, addressed)
        waiting: dict[str, dict[str, bytes | str]] = defaultdict(dict)
        sizes, unwritten = Counter[str](), 0
        for name, entries in by_name.items():
            for part in slices.in_parts(number, name, entries):
                waiting[self._key(number, part.name)][part.name] = body = part.encode()
                sizes[name] += len(body)
                unwritten += len(body)
            if unwritten > _BYTES_AT_ONCE:
                self._redis.write_all([keep_first(*each) for each in waiting.items()])
                waiting, unwritten = defaultdict(dict), 0
        for shard in self._shards.all:
            waiting[names.slices(number, shard.index)][_SEALED] = ""
        self._redis.write_all([keep_first(*each) for each in waiting.items()])
        cells = {cell: slices.cell_name(cell) for cell in index.days}
        mail = [name for name in by_name if name.startswith("m")]
        load = {
            "common" if cell == COMMON else str(cell): [len(by_name[name]), sizes[name]]
            for cell, name in cells.items()
        }
        load["mail"] = [sum(len(by_name[name]) for name in mail), sum(map(sizes.__getitem__, mail))]
        return {"index": index.encode(), "load": json.dumps(load)}

    def get(self, number: int, name: str) -> bytes | None:
        """None if the batch has no slices, or no longer. Otherwise one that is absent is empty."""
        body, sealed = self._redis.read("HMGET", self._key(number, name), name, _SEALED)
        return None if sealed is None else body or Slice(number, name, 1, []).encode()

    def drop(self, number: int) -> None:
        keys = (names.slices(number, shard.index) for shard in self._shards.all)
        self._redis.write_all([command("UNLINK", key) for key in keys])

    def load(self, numbers: Iterable[int]) -> dict[str, Any]:
        """Entries and bytes in these batches: for each cell, for `common`, and for all `mail`."""
        total: dict[str, Counter[str]] = defaultdict(Counter)
        calls = [command("HGET", names.batch(number), "load") for number in numbers]
        for held in filter(None, self._redis.read_all(calls)):
            for name, (entries, size) in json.loads(held).items():
                total[name].update(entries=entries, bytes=size)
        return dict(sorted(total.items(), key=lambda item: -item[1]["bytes"]))
