"""One way to talk to a single Redis or a cluster, in which a write is durable once it returns."""

import hashlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import redis
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError, ResponseError
from redis.retry import Retry

from epipool_server.errors import SetupError, Unavailable

Argument = bytes | str | int

_SCAN_COUNT = 500
_SAFE_CONFIG = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}


class Call(NamedTuple):
    """A command for the node that holds `key`. `source` is the Lua behind an EVALSHA."""

    key: str
    words: tuple[Argument, ...]
    source: str = ""


def command(name: str, key: str, *arguments: Argument) -> Call:
    return Call(key, (name, key, *arguments))


class Script:
    """Lua that runs atomically. Unless `when_full`, a full Redis refuses it before it starts."""

    def __init__(self, body: str, when_full: bool = False) -> None:
        self._source = ("#!lua flags=allow-oom\n" if when_full else "#!lua\n") + body
        self._sha = hashlib.sha1(self._source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, keys: Sequence[str], *arguments: Argument) -> Call:
        return Call(keys[0], ("EVALSHA", self._sha, len(keys), *keys, *arguments), self._source)


def as_dict(reply: Sequence[bytes]) -> dict[bytes, bytes]:
    """Redis's alternating fields and values."""
    return dict(zip(reply[::2], reply[1::2], strict=True))


class Connection:
    """Safe to share between threads. Every failure of Redis is raised as Unavailable."""

    def __init__(self, url: str, replica_acks: int = -1, timeout: float = 5.0) -> None:
        self._url = url
        self._replica_acks = replica_acks
        self._wait_ms = int(timeout * 500)
        self._options: dict[str, Any] = {
            "protocol": 2,
            "socket_timeout": timeout,
            "socket_connect_timeout": timeout,
            "retry": Retry(NoBackoff(), 0),
        }
        try:
            self._first = redis.Redis.from_url(url, **self._options)
        except ValueError as error:
            raise SetupError(f"--redis: {error}") from None
        self._cluster: Any = None
        self._discovered = False
        self._stale = False
        self._discovering = threading.Lock()

    def close(self) -> None:
        self._first.close()
        if self._cluster is not None:
            self._cluster.disconnect_connection_pools()
            self._cluster.close()

    @property
    def replica_acks(self) -> int:
        self._discover()
        return self._replica_acks if self._replica_acks >= 0 else int(self._cluster is not None)

    def read(self, name: str, key: str, *arguments: Argument) -> Any:
        return self.read_all([command(name, key, *arguments)])[0]

    def read_all(self, calls: Sequence[Call]) -> list[Any]:
        return self._run(calls, 0)

    def write(self, call: Call) -> Any:
        return self.write_all([call])[0]

    def write_all(self, calls: Sequence[Call]) -> list[Any]:
        """Return once enough replicas hold the writes.

        WAIT covers only what this connection wrote. A script that finds its work already done
        must therefore write again, or it would vouch for something that no replica holds.
        """
        return self._run(calls, self.replica_acks)

    def scan(self, key: str) -> Iterator[tuple[bytes, bytes]]:
        """The fields and values of a hash of any size. A field may come twice."""
        cursor = b"0"
        while True:
            cursor, page = self.read("HSCAN", key, cursor, "COUNT", _SCAN_COUNT)
            yield from as_dict(page).items()
            if cursor == b"0":
                return

    def keys(self, prefix: str) -> list[str]:
        with self._translated():
            nodes = self.primaries()
            found = {key for node in nodes for key in node.scan_iter(prefix + "*", _SCAN_COUNT)}
        return sorted(key.decode() for key in found)

    def primaries(self) -> list[Any]:
        self._discover()
        if self._cluster is None:
            return [self._first]
        return [self._cluster.get_redis_connection(node) for node in self._cluster.get_primaries()]

    def weaknesses(self) -> list[str]:
        """Settings of Redis under which an acknowledged write can be lost."""
        found = set()
        with self._translated():
            for node in self.primaries():
                try:
                    config = node.config_get(*_SAFE_CONFIG)
                except ResponseError:
                    return ["Redis hides its settings; see that it flushes each write to disk"]
                found |= {
                    f"Redis has {name} {config.get(name)}, and can lose writes unless it is {safe}"
                    for name, safe in _SAFE_CONFIG.items()
                    if config.get(name) != safe
                }
        return sorted(found)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (RedisError, RedisClusterException, OSError) as error:
            self._stale = self._cluster is not None
            raise Unavailable(f"Redis: {error}") from error

    def _discover(self) -> None:
        if self._discovered and not self._stale:
            return
        with self._discovering, self._translated():
            if not self._discovered:
                about: Any = self._first.info("cluster")
                if about.get("cluster_enabled"):
                    self._cluster = redis.RedisCluster.from_url(
                        self._url, require_full_coverage=False, **self._options
                    )
                self._discovered = True
            elif self._stale:
                self._cluster.nodes_manager.initialize()
                self._stale = False

    def _run(self, calls: Sequence[Call], acks: int) -> list[Any]:
        if not calls:
            return []
        self._discover()
        with self._translated():
            if self._cluster is None:
                return self._exchange(self._first, calls, acks)
            by_node: dict[Any, list[int]] = {}
            for place, call in enumerate(calls):
                node = self._cluster.get_redis_connection(self._cluster.get_node_from_key(call.key))
                by_node.setdefault(node, []).append(place)
            replies: dict[int, Any] = {}
            for node, places in by_node.items():
                answers = self._exchange(node, [calls[place] for place in places], acks)
                replies.update(zip(places, answers, strict=True))
            return [replies[place] for place in range(len(calls))]

    def _exchange(self, node: Any, calls: Sequence[Call], acks: int) -> list[Any]:
        """One round trip on one socket, which WAIT needs and redis-py's cluster pipeline lacks."""
        commands = [call.words for call in calls]
        if acks:
            commands.append(("WAIT", acks, self._wait_ms))
        link = node.connection_pool.get_connection()
        try:
            link.send_packed_command(link.pack_commands(commands))
            replies = [_reply(link) for _ in commands]
        except BaseException:
            link.disconnect()  # unread replies would answer the next caller
            raise
        finally:
            node.connection_pool.release(link)
        held_by = replies.pop() if acks else 0
        if unknown := [i for i, reply in enumerate(replies) if isinstance(reply, NoScriptError)]:
            spelt_out = [
                Call(calls[i].key, ("EVAL", calls[i].source, *calls[i].words[2:])) for i in unknown
            ]
            for i, reply in zip(unknown, self._exchange(node, spelt_out, acks), strict=True):
                replies[i] = reply
        for reply in (*replies, held_by):
            if isinstance(reply, ResponseError):
                raise reply
        if held_by < acks:
            raise RedisError(f"{held_by} replicas hold the write and --replica-acks is {acks}")
        return replies


def _reply(link: Any) -> Any:
    try:
        return link.read_response()
    except ResponseError as error:
        return error
