"""One way to talk to a single Redis or a cluster, in which a write is durable once it returns."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException, RedisError, ResponseError
from redis.retry import Retry

from epipool_server.errors import SetupError, Unavailable
from epipool_server.store.redis.calls import Argument, Call, as_dict, command
from epipool_server.store.redis.node import Node

_SCAN_COUNT = 500
_SAFE_CONFIG = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}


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
        self._nodes: dict[str, Node] = {}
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
        return self._run(calls, durable=False)

    def write(self, call: Call) -> Any:
        return self.write_all([call])[0]

    def write_all(self, calls: Sequence[Call]) -> list[Any]:
        """Return once enough replicas hold the writes.

        WAIT covers only what this connection wrote. A script that finds its work already done
        must therefore write again, or it would vouch for something that no replica holds.
        """
        return self._run(calls, durable=True)

    def scan(self, key: str) -> Iterator[tuple[bytes, bytes]]:
        """The fields and values of a hash of any size. A field may come twice."""
        cursor = b"0"
        while True:
            cursor, page = self.read("HSCAN", key, cursor, "COUNT", _SCAN_COUNT)
            yield from as_dict(page).items()
            if cursor == b"0":
                return

    def whole(self, key: str) -> dict[bytes, bytes]:
        """A hash that is no longer growing. A scan that spans a failover can miss fields."""
        while len(held := dict(self.scan(key))) < self.read("HLEN", key):
            pass
        return held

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

    def _run(self, calls: Sequence[Call], durable: bool) -> list[Any]:
        self._discover()
        replies: dict[int, Any] = {}
        with self._translated():
            for node, places in self._by_node(calls).items():
                own = [calls[place] for place in places]
                answers = node.commit(own) if durable else node.exchange(own)
                replies.update(zip(places, answers, strict=True))
                for answer in answers:
                    if isinstance(answer, Exception):
                        raise RedisError(answer)
        return [replies[place] for place in range(len(calls))]

    def _by_node(self, calls: Sequence[Call]) -> dict[Node, list[int]]:
        by_node: dict[Node, list[int]] = {}
        for place, call in enumerate(calls):
            name, client = "", self._first
            if self._cluster is not None:
                primary = self._cluster.get_node_from_key(call.key)
                name, client = primary.name, self._cluster.get_redis_connection(primary)
            node = self._nodes.get(name)
            if node is None or node.client is not client:
                node = self._nodes[name] = Node(client, self.replica_acks, self._wait_ms)
            by_node.setdefault(node, []).append(place)
        return by_node
