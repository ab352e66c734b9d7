"""Settings of Redis under which an acknowledged write can be lost."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

from redis.exceptions import RedisError, ResponseError

from epipool_server.store.redis.topology import Topology

_SAFE = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}


def weaknesses_of(topology: Topology) -> Iterator[str]:
    """Replicas count too: WAIT says that they have a write, and only their settings flush it."""
    for primary in topology.primaries():
        yield from _unsafe_settings("Redis", primary.client)
        about = primary.client.info("replication")
        for replica in (about[f"slave{n}"] for n in range(about.get("connected_slaves", 0))):
            if not topology.replica_acks:
                yield "Redis has replicas, and a failover can lose writes while --replica-acks is 0"
            address = (str(replica["ip"]), replica["port"])
            name = "the replica at {}:{}".format(*address)
            try:
                with closing(topology.client(address)) as client:
                    yield from _unsafe_settings(name, client)
            except RedisError:
                yield f"{name} cannot be asked; see that it flushes each write to disk"


def _unsafe_settings(name: str, client: Any) -> Iterator[str]:
    try:
        config = client.config_get(*_SAFE)
    except ResponseError:
        yield f"{name} hides its settings; see that it flushes each write to disk"
        return
    for setting, safe in _SAFE.items():
        if (value := config.get(setting)) != safe:
            yield f"{name} has {setting} {value}, and can lose writes unless it is {safe}"
