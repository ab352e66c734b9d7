import os
import signal
from contextlib import closing

import pytest

from epipool_server.errors import Unavailable
from epipool_server.store import names
from epipool_server.store.redis.connection import Connection
from tests.server.helpers import NOON, faint, get, local, message, post, refusal, send, total
from tests.support.redis_servers import pair
from tests.support.waiting import wait_for


@pytest.fixture
def servers(tmp_path):
    with pair(tmp_path) as servers:
        yield servers


def says_redis_is_up(service):
    up = b"epipool_redis_up 1.0" in get(service, "/metrics").data
    ready = refusal(get(service, "/readyz")) != (503, "unavailable")
    return {up, ready}


def test_writes_go_on_after_a_failover_and_the_metrics_say_when_they_cannot(servers):
    changes = [faint(), faint()]
    with local(redis=servers.url, replica_acks=1, redis_timeout_seconds=2) as service:
        service.clock.set(NOON)
        send(service, changes[0])
        assert says_redis_is_up(service) == {True}

        servers.hand_over()
        body = message(changes[1])
        wait_for(lambda: post(service, "/v1/messages", body=body).status == 200, 30)
        wait_for(lambda: says_redis_is_up(service) == {True}, 30)

        servers.primary.ask("CONFIG", "SET", "maxmemory", 1)
        assert says_redis_is_up(service) == {False}
        servers.primary.ask("CONFIG", "SET", "maxmemory", 0)

        os.kill(servers.replica.process.pid, signal.SIGSTOP)
        assert says_redis_is_up(service) == {False}
        os.kill(servers.replica.process.pid, signal.SIGCONT)

        servers.hand_over()
        servers.address.target = servers.replica.port  # an address that has yet to follow
        servers.primary.ask("CLIENT", "KILL", "TYPE", "normal")
        assert says_redis_is_up(service) == {False}
        servers.address.target = servers.primary.port
        wait_for(lambda: says_redis_is_up(service) == {True}, 30)
        assert service.pooled() == total(changes)


def test_a_primary_that_has_stepped_down_is_not_believed(servers):
    """A seal that read a lagging replica would leave keys out."""
    with closing(Connection(servers.url)) as redis:
        redis.read("HSET", names.CONTROL, "published", 1)
        servers.hand_over()
        with pytest.raises(Unavailable, match="is a replica"):
            redis.read("HGET", names.CONTROL, "published")
        assert redis.read("HINCRBY", names.CONTROL, "published", 1) == 2


def test_each_setting_that_can_lose_a_write_is_warned_of(servers):
    with closing(Connection(servers.url, replica_acks=1)) as redis:
        assert redis.weaknesses() == []
        replica = f"the replica at 127.0.0.1:{servers.replica.port}"
        for node, name in ((servers.primary, "Redis"), (servers.replica, replica)):
            for setting, unsafe, safe in (
                ("appendfsync", "everysec", "always"),
                ("no-appendfsync-on-rewrite", "yes", "no"),
                ("maxmemory-policy", "allkeys-lru", "noeviction"),
                ("appendonly", "no", "yes"),
            ):
                node.ask("CONFIG", "SET", setting, unsafe)
                assert redis.weaknesses() == [
                    f"{name} has {setting} {unsafe}, and can lose writes unless it is {safe}"
                ]
                node.ask("CONFIG", "SET", setting, safe)
        servers.replica.ask("ACL", "SETUSER", "default", "-config")
        assert [warning.partition(";")[0] for warning in redis.weaknesses()] == [
            f"{replica} hides its settings"
        ]
        servers.replica.ask("ACL", "SETUSER", "default", "off")
        assert [warning.partition(";")[0] for warning in redis.weaknesses()] == [
            f"{replica} cannot be asked"
        ]
    with closing(Connection(servers.url)) as redis:
        assert any("--replica-acks is 0" in warning for warning in redis.weaknesses())
