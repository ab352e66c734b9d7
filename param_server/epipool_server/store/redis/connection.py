"""One way to talk to a single Redis or a cluster, in which a write is durable once it returns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from redis.exceptions import RedisError

from epipool_server.errors import Unavailable
from epipool_server.store.redis.calls import Argument, Call, as_dict, command
from epipool_server.store.redis.node import Node
from epipool_server.store.redis.topology import Topology
from epipool_server.store.redis.weaknesses import weaknesses_of

_SCAN_COUNT = 500


class Connection:
    """Safe to share between threads. Every failure of Redis is raised as Unavailable.

    So is ASK or TRYAGAIN from a slot that is moving: the call was not run, and can be repeated
    once the slot has moved. Following ASK would not help a script, whose keys may be on both nodes.
    """

    def __init__(self, url: str, replica_acks: int = -1, timeout: float = 5.0) -> None:
        self._topology = Topology(url, replica_acks, timeout)

    def close(self) -> None:
        self._topology.close()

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
        Any of the calls can fail while later ones succeed.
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
        with self.unmoved(), self._translated():
            nodes = self.primaries()
            found = {key for node in nodes for key in node.scan_iter(prefix + "*", _SCAN_COUNT)}
        return sorted(key.decode() for key in found)

    @contextmanager
    def unmoved(self) -> Iterator[None]:
        """For scans, which silently miss whatever changes server while they run."""
        before = self._placement()
        yield
        if self._placement() != before:
            raise Unavailable("Redis failed over or moved a slot meanwhile; try again")

    def primaries(self) -> list[Any]:
        """A redis-py client for each."""
        with self._translated():
            return [node.client for node in self._topology.primaries()]

    def weaknesses(self) -> list[str]:
        """Settings of Redis under which an acknowledged write can be lost."""
        with self._translated():
            return sorted(set(weaknesses_of(self._topology)))

    def _placement(self) -> set[tuple[object, ...]]:
        self._topology.doubt()
        with self._translated():
            return {node.holdings(self._topology.is_cluster) for node in self._topology.primaries()}

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except (RedisError, OSError) as error:
            self._topology.doubt()
            raise Unavailable(f"Redis: {error}") from error

    def _run(self, calls: Sequence[Call], durable: bool) -> list[Any]:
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
            by_node.setdefault(self._topology.primary_of(call.key), []).append(place)
        return by_node
