"""Backing a pool up to one file while it runs, and restoring it into an empty Redis of any shape.

The file is gzip. After a magic line and a line of JSON come records of key, field and value,
each with its length, and an empty record at the end.
"""

import gzip
import json
import math
import os
import struct
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from epipool_server.clock import DAY_SECONDS
from epipool_server.errors import SetupError
from epipool_server.settings import Settings
from epipool_server.store import Store, names
from epipool_server.store.redis.calls import command
from epipool_server.store.redis.connection import Connection
from epipool_server.store.shards import Shards

# Beyond the scheduled ones, a restore allows for this many rounds and batches on demand.
SPARE_NUMBERS = 50

_MAGIC = b"epipool backup\n"
_LENGTHS = struct.Struct("<HHI")
_RECORDS_AT_ONCE = 200

Record = tuple[str, bytes, bytes]


def back_up(store: Store, path: Path, now: float) -> dict[str, Any]:
    """Write every message accepted so far, and all else that is kept. Returns the file's header."""
    try:
        handle, partial = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise SetupError(f"{path} cannot be written: {error.strerror}") from None
    try:
        with os.fdopen(handle, "wb") as file, _no_rounds(store), store.redis.unmoved():
            # Closed and folded, these rounds' sums stand still while messages keep arriving.
            number = store.pool.shards.open_number()
            store.pool.shards.close(number)
            header = {
                "version": names.VERSION,
                "pool": store.pool_id,
                "time": int(now),
                "round": number,
                "batch": store.board.span()[1],
                "messages": store.sums().messages,
            }
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
                packed.write(_MAGIC + json.dumps(header).encode() + b"\n")
                for key, field, value in _records(store):
                    name = key.encode()
                    packed.write(_LENGTHS.pack(len(name), len(field), len(value)))
                    packed.write(name + field + value)
                packed.write(_LENGTHS.pack(0, 0, 0))
            file.flush()
            os.fsync(handle)
        Path(partial).replace(path)
    except OSError as error:
        raise SetupError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        Path(partial).unlink(missing_ok=True)
    return header


@contextmanager
def _no_rounds(store: Store) -> Iterator[None]:
    while True:
        with store.jobs.lease() as held:
            if held:
                yield
                return
        time.sleep(0.2)


def _records(store: Store) -> Iterator[Record]:
    # The control record is read first, so that all it points to is there to be read after it.
    yield from ((names.CONTROL, *pair) for pair in list(store.redis.scan(names.CONTROL)))
    left_out = {*names.TRANSIENT, names.CONTROL, *(s.inbox for s in store.pool.shards.all)}
    for key in store.redis.keys(names.PREFIX):
        if key not in left_out:
            yield from ((key, *pair) for pair in store.redis.scan(key))


@contextmanager
def _reading(path: Path) -> Iterator[tuple[dict[str, Any], Iterator[Record]]]:
    def records(file: gzip.GzipFile) -> Iterator[Record]:
        while any(lengths := _LENGTHS.unpack(file.read(_LENGTHS.size))):
            key, field, value = map(file.read, lengths)
            if not key.decode().startswith(names.PREFIX):
                raise ValueError("it holds a key that is not epipool's")
            yield key.decode(), field, value
        file.read(1)  # reaches the checksum

    if not path.is_file():
        raise SetupError(f"{path}: no such file")
    try:
        with gzip.open(path) as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("it does not start as one")
            header = json.loads(file.readline(4096))
            if header["version"] != names.VERSION:
                raise SetupError(
                    f"{path} has version {header['version']}, "
                    f"and this release reads {names.VERSION}"
                )
            yield header, records(file)
    except SetupError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, struct.error) as error:
        raise SetupError(f"{path} is not a whole epipool backup: {error}") from None


def check(path: Path) -> dict[str, Any]:
    """Read a backup through, and return its header."""
    with _reading(path) as (header, records):
        for _ in records:
            pass
    return header


def restore(
    redis: Connection,
    path: Path,
    settings: Settings,
    now: float,
    last_round: int | None = None,
    last_batch: int | None = None,
) -> Store:
    """Fill an empty Redis from a backup, and skip the numbers that the lost server may have used.

    Its rounds up to `last_round` are voided, so that phones send those messages again. Its batches
    up to `last_batch` are sealed again with what is left of them, so that phones read on.
    """
    header = check(path)
    if redis.keys(names.PREFIX):
        raise SetupError("this Redis already holds a pool; restore into an empty one")

    def likely(last: int, minutes: float) -> int:
        elapsed = max(now - header["time"], 0)
        return last + SPARE_NUMBERS + (math.ceil(elapsed / 60 / minutes) if minutes else 0)

    if last_round is None:
        last_round = likely(header["round"], settings.round_minutes)
    if last_batch is None:
        last_batch = likely(header["batch"], settings.batch_minutes)

    control: dict[bytes, bytes] = {}
    with _reading(path) as (_, records):
        while some := list(islice(records, _RECORDS_AT_ONCE)):
            control |= {field: value for key, field, value in some if key == names.CONTROL}
            redis.write_all([command("HSET", *r) for r in some if r[0] != names.CONTROL])
    lost = range(header["round"] + 1, max(last_round, header["round"] + 1) + 1)
    voided = sorted({*json.loads(control.get(b"voided", b"[]")), *lost})
    control[b"voided"] = json.dumps(voided).encode()
    Shards(redis, "pool", int(control[b"shards"])).close(lost[-1])
    # Last, so that a restore that stops half way is never taken for a pool.
    redis.write(command("HSET", names.CONTROL, *(w for pair in control.items() for w in pair)))
    store = Store(redis)
    for number in range(store.board.span()[1] + 1, last_batch + 1):
        store.board.seal(int(now // DAY_SECONDS), number)
    store.jobs.submit({"task": "round"})
    return store
