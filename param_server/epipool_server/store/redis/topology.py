"""Which server holds each key: the one that the URL names, or a primary of its cluster.

redis-py's cluster client either forgets the URL's DNS name or knows no other way in, and its
pipelines cannot end in WAIT. So only its connections and its hash are used.
"""

import random
import threading
from typing import Any

from redis import ConnectionPool, Redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.exceptions import RedisError
from redis.retry import Retry

from epipool_server.errors import SetupError
from epipool_server.store.redis.node import Node

Address = tuple[str, int]

_MOST_CONNECTIONS = 4096  # above any number of web threads


class Topology:
    """Safe to share between threads. A negative `replica_acks` is 1 on a cluster, else 0."""

    def __init__(self, url: str, replica_acks: int, timeout: float) -> None:
        self._replica_acks = replica_acks
        self._wait_ms = int(timeout * 500)
        try:
            self._options: dict[str, Any] = {
                "protocol": 2,
                "socket_timeout": timeout,
                "socket_connect_timeout": timeout,
                "retry": Retry(NoBackoff(), 0),
                "max_connections": _MOST_CONNECTIONS,
                **parse_url(url),  # type: ignore[no-untyped-call]
            }
        except ValueError as error:
            raise SetupError(f"--redis: {error}") from None
        self._named = Node(self.client(), max(replica_acks, 0), self._wait_ms)
        self._is_cluster: bool | None = None
        self._members: dict[Address, Node] = {}
        self._owners: list[Node | None] = []  # by slot
        self._in_doubt = True
        self._looking = threading.Lock()

    def client(self, address: Address | None = None) -> Any:
        """A new client with the URL's credentials, for `address` or else for the URL's own."""
        options = dict(self._options)
        if address:
            if options.pop("path", None):  # the URL is a Unix socket's
                del options["connection_class"]
            options["host"], options["port"] = address
        return Redis.from_pool(ConnectionPool(**options))

    def close(self) -> None:
        for node in (self._named, *self._members.values()):
            node.client.close()

    def doubt(self) -> None:
        """Have the cluster asked again before the next call."""
        self._in_doubt = True

    @property
    def is_cluster(self) -> bool:
        self._look()
        return bool(self._is_cluster)

    @property
    def replica_acks(self) -> int:
        return int(self.is_cluster) if self._replica_acks < 0 else self._replica_acks

    def primary_of(self, key: str) -> Node:
        if not self.is_cluster:
            return self._named
        if owner := self._owners[key_slot(key.encode())]:
            return owner
        raise RedisError(f"no node of the cluster serves the slot of {key}")

    def primaries(self) -> list[Node]:
        if not self.is_cluster:
            return [self._named]
        return [node for node in dict.fromkeys(self._owners) if node]

    def _look(self) -> None:
        if not self._in_doubt:
            return
        with self._looking:
            if self._is_cluster is None:
                self._is_cluster = bool(self._named.client.info("cluster").get("cluster_enabled"))
            if self._is_cluster and self._in_doubt:
                self._map(*self._ask_for_slots())
            self._in_doubt = False

    def _ask_for_slots(self) -> tuple[list[Any], str]:
        """A reply to CLUSTER SLOTS, and the host that gave it."""
        self._named.hang_up()  # so that its name is looked up again
        sources = [(node, host) for (host, _), node in self._members.items()]
        sources.append((self._named, self._options.get("host", "localhost")))
        # In any fixed order, a node that is cut off could give its old view for ever.
        random.shuffle(sources)
        failure = RedisError("the cluster serves no slot")
        for node, host in sources:
            try:
                if ranges := node.client.execute_command("CLUSTER", "SLOTS"):
                    return ranges, host
            except RedisError as error:
                failure = error
        raise failure

    def _map(self, ranges: list[Any], asked_host: str) -> None:
        acks = 1 if self._replica_acks < 0 else self._replica_acks
        members: dict[Address, Node] = {}
        owners: list[Node | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        for first, last, *holders in ranges:
            addresses = [
                (host.decode() if host else asked_host, port) for host, port, *_ in holders
            ]
            for address in addresses:
                if address not in members:
                    known = self._members.get(address)
                    members[address] = known or Node(self.client(address), acks, self._wait_ms)
            owners[first : last + 1] = [members[addresses[0]]] * (last + 1 - first)
        for address in self._members.keys() - members.keys():
            self._members[address].hang_up()
        self._members, self._owners = members, owners
