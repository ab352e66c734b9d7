"""Published rounds: their immutable files, and a small history that outlives them."""

import json
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any, Literal, NamedTuple

from epipool_models.families.registry import names_file
from epipool_models.protocol.publication import Publication
from epipool_models.protocol.signing import Signed, sign
from epipool_server.store import names
from epipool_server.store.models import Models
from epipool_server.store.redis.calls import Script, as_dict, command
from epipool_server.store.redis.connection import Connection
from epipool_server.sums import Sums

File = Literal["publication", "signature", "draws", "record", "sums", "state", "guard"]

# KEYS: control, history, kept rounds, the round's files.
# ARGV: the round that this one follows, round, day, voided, history entry, files.
_PUBLISH = Script(
    """
    if (redis.call('HGET', KEYS[1], 'published') or '-1') ~= ARGV[1] then return 0 end
    redis.call('HSET', KEYS[4], unpack(ARGV, 6))
    redis.call('HSET', KEYS[3], ARGV[2], ARGV[3])
    redis.call('HSET', KEYS[2], ARGV[2], ARGV[5])
    redis.call('HSET', KEYS[1], 'published', ARGV[2], 'voided', ARGV[4])
    return 1
    """,
    when_full=True,
)

_NOTE = Script("redis.call('HSET', KEYS[1], unpack(ARGV))", when_full=True)


def _entry(data: bytes) -> dict[str, Any]:
    """Entries are public, and older ones hold the whole path of a family's file."""
    entry = dict(json.loads(data))
    for curve, name in entry.get("families", {}).items():
        if names_file(name):
            entry["families"][curve] = PureWindowsPath(name).name  # which reads either slash
    return entry


class Head(NamedTuple):
    """`published` is -1 until round 0 exists."""

    published: int
    voided: tuple[int, ...]

    def awaits(self, number: int) -> bool:
        """Whether the messages of round `number` have yet to be published."""
        return number > self.published and number not in self.voided


class Rounds:
    """Numbers may have gaps: a round whose refit failed hands its messages to the next."""

    def __init__(self, redis: Connection, signing_key: bytes, models: Models) -> None:
        self._redis, self._models = redis, models
        self._signing_key = signing_key

    def head(self) -> Head:
        published, voided = self._redis.read("HMGET", names.CONTROL, "published", "voided")
        return Head(int(published or -1), tuple(json.loads(voided or "[]")))

    def kept(self) -> list[int]:
        """The rounds whose files are still held, oldest first."""
        return sorted(map(int, self._redis.read("HKEYS", names.KEPT_ROUNDS)))

    def file(self, number: int, name: File) -> bytes | None:
        data: bytes | None = self._redis.read("HGET", names.round_files(number), name)
        return data

    def publication(self, number: int) -> Publication | None:
        data = self.file(number, "publication")
        return Publication.decode(data) if data else None

    def sums(self, number: int) -> Sums | None:
        """Everything that publication `number` holds."""
        data = self.file(number, "sums")
        return Sums.decode(data, self._models.current().layout) if data else None

    def entry(self, number: int) -> dict[str, Any] | None:
        """round, day, summary, families, model_number, messages, new_messages and alerts."""
        data = self._redis.read("HGET", names.HISTORY, number)
        return _entry(data) if data else None

    def history(self) -> list[dict[str, Any]]:
        """The `entry` of every round ever published, oldest first."""
        entries = map(_entry, self._redis.whole(names.HISTORY).values())
        return sorted(entries, key=lambda entry: entry["round"])

    def recent(self, until: int, count: int) -> list[dict[str, Any]]:
        """The last `count` entries of the history up to round `until`."""
        numbers = sorted(map(int, self._redis.read("HKEYS", names.HISTORY)))
        wanted = [number for number in numbers if number <= until][-count:]
        return [*map(_entry, self._redis.read("HMGET", names.HISTORY, *wanted))] if wanted else []

    def publish(
        self,
        follows: int,
        publication: Publication,
        files: Mapping[File, bytes],
        entry: Mapping[str, Any],
    ) -> bool:
        """Publish atomically, unless another worker has published since round `follows`."""
        body = publication.encode()
        signature = sign(self._signing_key, Signed.PUBLICATION, body)
        call = _PUBLISH(
            [names.CONTROL, names.HISTORY, names.KEPT_ROUNDS, names.round_files(publication.round)],
            follows,
            publication.round,
            publication.day,
            json.dumps(publication.voided_rounds),
            json.dumps(entry),
            *("publication", body, "signature", signature),
            *(word for pair in files.items() for word in pair),
        )
        return bool(self._redis.write(call))

    def note(self, name: str, value: Any) -> None:
        """Keep a small fact about the worker's progress, such as its last outcome."""
        self._redis.write(_NOTE([names.CONTROL], f"note.{name}", json.dumps(value)))

    def noted(self, name: str) -> Any:
        return json.loads(self._redis.read("HGET", names.CONTROL, f"note.{name}") or "null")

    def held_since(self) -> int | None:
        """The day from which the round after the latest has been held back, if it has."""
        after, day = self.noted("held") or (None, None)
        return day if after == self.head().published else None

    def hold(self, day: int) -> None:
        self.note("held", [self.head().published, self.held_since() or day])

    def expire(self, before_day: int) -> None:
        """The prior and the last two rounds always stay, so that the latest can be voided."""
        held = as_dict(self._redis.read("HGETALL", names.KEPT_ROUNDS))
        for number, day in sorted((int(n), int(day)) for n, day in held.items())[1:-2]:
            if day < before_day:
                # One after the other, so that no files are left that nothing lists.
                self._redis.write(command("UNLINK", names.round_files(number)))
                self._redis.write(command("HDEL", names.KEPT_ROUNDS, number))
