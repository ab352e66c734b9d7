"""Real Redis servers on loopback: one alone, a primary with a replica, and a cluster."""

import subprocess
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot
from redis.retry import Retry

from epipool_server.runtime.embedded_redis import private_folder, server_command
from epipool_server.runtime.processes import Child, claim_port
from tests.support.relay import HOST, Relay, relay
from tests.support.waiting import wait_for

PRIMARIES = 3


class Node:
    """With no `binary`, it is the Valkey that epipool embeds."""

    def __init__(self, folder: Path, port: int, binary: Path | None, **options: Any) -> None:
        self.port = port
        self.url = f"redis://{HOST}:{port}"
        embedded, *words = server_command(
            private_folder(folder), bind=HOST, port=port, repl_diskless_sync_delay=0, **options
        )
        self.process = Child("Redis", [str(binary or embedded), *words], output=subprocess.DEVNULL)

    def ask(self, *words: object) -> Any:
        client: Any = redis.Redis(
            HOST, self.port, protocol=2, socket_timeout=30, retry=Retry(NoBackoff(), 0)
        )
        with client:
            return client.execute_command(*words)

    def info(self, section: str) -> dict[str, Any]:
        try:
            return dict(self.ask("INFO", section))
        except redis.RedisError:
            return {}

    @property
    def is_primary(self) -> bool:
        return self.info("replication").get("role") == "master"

    @property
    def is_in_step(self) -> bool:
        return self.info("replication").get("master_link_status") == "up"

    @property
    def name(self) -> bytes:
        return bytes(self.ask("CLUSTER", "MYID"))

    def knows(self, name: bytes) -> bool:
        return name in self.ask("CLUSTER", "NODES")


def _ports(count: int) -> list[int]:
    ports: set[int] = set()
    while len(ports) < count:
        ports.add(claim_port(HOST))
    return list(ports)


@contextmanager
def _running(nodes: Iterable[Node]) -> Iterator[list[Node]]:
    with ExitStack() as stack:
        started = []
        for node in nodes:
            stack.callback(node.process.kill)
            started.append(node)
        wait_for(lambda: all(node.is_primary for node in started))
        yield started


@contextmanager
def alone(folder: Path, binary: Path | None = None) -> Iterator[Node]:
    with _running([Node(folder, claim_port(HOST), binary)]) as (node,):
        yield node


class Pair:
    """A primary and its replica, behind an address that follows the primary."""

    def __init__(self, primary: Node, replica: Node, address: Relay) -> None:
        self.primary, self.replica, self.address = primary, replica, address
        self.url = f"redis://{HOST}:{address.port}"
        self._follow()

    def hand_over(self) -> None:
        """FAILOVER, after which the old primary keeps its connections, as a replica."""
        self.primary.ask("FAILOVER")
        wait_for(lambda: self.replica.is_primary)
        self._swap()
        wait_for(self._is_whole)

    def fail_over(self) -> None:
        """Kill the primary, promote its replica, and bring it back as a replica."""
        self.primary.process.kill()
        self.replica.ask("REPLICAOF", "NO", "ONE")
        self._swap()
        self.replica.process.restart()
        wait_for(lambda: self.replica.info("persistence").get("loading") == 0)
        self._follow()

    def _swap(self) -> None:
        self.primary, self.replica = self.replica, self.primary
        self.address.target = self.primary.port

    def _follow(self) -> None:
        self.replica.ask("REPLICAOF", HOST, self.primary.port)
        wait_for(self._is_whole)

    def _is_whole(self) -> bool:
        listed = self.primary.info("replication").get("slave0", {})
        return self.replica.is_in_step and listed.get("state") == "online"


@contextmanager
def pair(folder: Path, binary: Path | None = None) -> Iterator[Pair]:
    nodes = (Node(folder / f"node{index}", port, binary) for index, port in enumerate(_ports(2)))
    with _running(nodes) as (primary, replica), relay(primary.port) as address:
        yield Pair(primary, replica, address)


class Cluster:
    """Three primaries, each with a replica."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.url = nodes[0].url

    def is_whole(self) -> bool:
        """Every node agrees on who serves each slot, and every primary has its replica in step."""
        if sum(node.is_in_step for node in self.nodes) != PRIMARIES:
            return False
        first, *others = (sorted(node.ask("CLUSTER", "SLOTS")) for node in self.nodes)
        return (
            all(node.ask("CLUSTER INFO")["cluster_state"] == "ok" for node in self.nodes)
            and all(view == first for view in others)
            and all(len(owners) == 4 for owners in first)
        )

    def primaries(self) -> list[Node]:
        return [node for node in self.nodes if node.is_primary]

    def replica_of(self, primary: Node) -> Node:
        return next(
            n for n in self.nodes if n.info("replication").get("master_port") == primary.port
        )

    def holder_of(self, key: str) -> Node:
        slot, ranges = key_slot(key.encode()), self.nodes[0].ask("CLUSTER", "SLOTS")
        port = next(owner[1] for first, last, owner, *_ in ranges if first <= slot <= last)
        return next(node for node in self.nodes if node.port == port)

    def hand_over(self, primary: Node) -> None:
        """CLUSTER FAILOVER, in which nothing is killed."""
        replica = self.replica_of(primary)
        replica.ask("CLUSTER", "FAILOVER")
        wait_for(lambda: replica.is_primary)
        wait_for(self.is_whole)

    def fail_over(self, primary: Node) -> None:
        """Kill `primary`, wait for its replica to take over, and bring it back as a replica."""
        replica = self.replica_of(primary)
        primary.process.kill()
        wait_for(lambda: replica.is_primary)
        primary.process.restart()
        wait_for(self.is_whole)

    @contextmanager
    def moving(self, *keys: str) -> Iterator[None]:
        """Mark the slots of `keys`, all of one primary, as moving. Move them at the end."""
        slots = {key_slot(key.encode()) for key in keys}
        source = self.holder_of(keys[0])
        target, bystander = (node for node in self.primaries() if node is not source)
        for slot in slots:
            target.ask("CLUSTER", "SETSLOT", slot, "IMPORTING", source.name)
            source.ask("CLUSTER", "SETSLOT", slot, "MIGRATING", target.name)
        yield
        for slot in slots:
            # One at a time, so that a script's keys are on both nodes for a while.
            while left := source.ask("CLUSTER", "GETKEYSINSLOT", slot, 1):
                source.ask("MIGRATE", HOST, target.port, left[0], 0, 30_000)
            for node in (target, source, bystander):
                node.ask("CLUSTER", "SETSLOT", slot, "NODE", target.name)
        wait_for(self.is_whole)


@contextmanager
def cluster(folder: Path, binary: Path | None = None) -> Iterator[Cluster]:
    ports = _ports(4 * PRIMARIES)
    bus_ports = dict(zip(ports[::2], ports[1::2], strict=True))
    options = {"cluster_enabled": "yes", "cluster_node_timeout": 1500}
    with _running(
        Node(folder / f"node{port}", port, binary, cluster_port=bus_port, **options)
        for port, bus_port in bus_ports.items()
    ) as nodes:
        for index, node in enumerate(nodes):
            node.ask("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            if index < PRIMARIES:
                first, end = (REDIS_CLUSTER_HASH_SLOTS * i // PRIMARIES for i in (index, index + 1))
                node.ask("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
            for other in nodes[:index]:
                node.ask("CLUSTER", "MEET", HOST, other.port, bus_ports[other.port])
        for primary, replica in zip(nodes[:PRIMARIES], nodes[PRIMARIES:], strict=True):
            wait_for(partial(replica.knows, primary.name))
            replica.ask("CLUSTER", "REPLICATE", primary.name)
        made = Cluster(nodes)
        wait_for(made.is_whole)
        yield made
