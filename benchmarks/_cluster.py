"""A Redis Cluster on loopback: three primaries, each with a replica."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from epipool_server.runtime.embedded_redis import private_folder, server_command
from epipool_server.runtime.processes import Child, claim_port

HOST = "127.0.0.1"
PRIMARIES = 3
SLOTS = 16_384


class Node:
    def __init__(self, folder: Path, port: int, bus_port: int) -> None:
        self.port, self.bus_port = port, bus_port
        command = server_command(
            private_folder(folder),
            bind=HOST,
            port=port,
            cluster_port=bus_port,
            cluster_enabled="yes",
            cluster_node_timeout=1500,
            repl_diskless_sync_delay=0,
        )
        self.process = Child("Redis", command, output=subprocess.DEVNULL)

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

    def knows(self, name: bytes) -> bool:
        return name in self.ask("CLUSTER", "NODES")


def wait_for(condition: Callable[[], object], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {seconds} s")
        time.sleep(0.05)


class Cluster:
    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.url = f"redis://{HOST}:{nodes[0].port}"

    def is_whole(self) -> bool:
        """Every slot is served, and every primary has its replica in step."""
        linked = [n.info("replication").get("master_link_status") == "up" for n in self.nodes]
        return sum(linked) == PRIMARIES and all(
            node.ask("CLUSTER INFO")["cluster_state"] == "ok"
            and all(len(owners) == 4 for owners in node.ask("CLUSTER", "SLOTS"))
            for node in self.nodes
        )

    def primaries(self) -> list[Node]:
        return [node for node in self.nodes if node.is_primary]

    def replica_of(self, primary: Node) -> Node:
        return next(
            n for n in self.nodes if n.info("replication").get("master_port") == primary.port
        )

    def fail_over(self, primary: Node) -> None:
        """Kill `primary`, wait for its replica to take over, and bring it back as a replica."""
        replica = self.replica_of(primary)
        primary.process.kill()
        wait_for(lambda: replica.is_primary)
        primary.process.restart()
        wait_for(self.is_whole)


@contextmanager
def cluster(folder: Path) -> Iterator[Cluster]:
    ports: set[int] = set()
    while len(ports) < 4 * PRIMARIES:
        ports.add(claim_port(HOST))
    with ExitStack() as stack:
        nodes = []
        for index in range(2 * PRIMARIES):
            nodes.append(Node(folder / f"node{index}", ports.pop(), ports.pop()))
            stack.callback(nodes[-1].process.kill)
        wait_for(lambda: all(node.is_primary for node in nodes))
        for index, node in enumerate(nodes):
            node.ask("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            if index < PRIMARIES:
                first, end = (SLOTS * i // PRIMARIES for i in (index, index + 1))
                node.ask("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
            for other in nodes[:index]:
                node.ask("CLUSTER", "MEET", HOST, other.port, other.bus_port)
        for primary, replica in zip(nodes[:PRIMARIES], nodes[PRIMARIES:], strict=True):
            name = primary.ask("CLUSTER", "MYID")
            wait_for(partial(replica.knows, name))
            replica.ask("CLUSTER", "REPLICATE", name)
        made = Cluster(nodes)
        wait_for(made.is_whole)
        yield made
