"""What the operator asks of the worker, and the lease that keeps two workers from both doing it."""

import json
import secrets
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from epipool_server.errors import Unavailable
from epipool_server.store import names
from epipool_server.store.redis.calls import Script, as_dict, command
from epipool_server.store.redis.connection import Connection

_LEASE_SECONDS = 15
_HEARTBEAT_SECONDS = 60
_RESULT_SECONDS = 86_400

_SUBMIT = Script("redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])", when_full=True)

_FINISH = Script(
    f"""
    if redis.call('HDEL', KEYS[1], ARGV[1]) == 0 then return end
    redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
    redis.call('EXPIRE', KEYS[2], {_RESULT_SECONDS})
    """,
    when_full=True,
)

# ARGV: holder, seconds. Zero seconds lets go.
_HOLD = Script(
    """
    if (redis.call('HGET', KEYS[1], 'holder') or ARGV[1]) ~= ARGV[1] then return 0 end
    redis.call('HSET', KEYS[1], 'holder', ARGV[1])
    redis.call('EXPIRE', KEYS[1], ARGV[2])
    return 1
    """,
    when_full=True,
)


class Jobs:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis

    def submit(self, request: Mapping[str, Any]) -> str:
        job = f"{time.time_ns():016x}{secrets.token_hex(4)}"
        self._redis.write(_SUBMIT([names.JOBS], job, json.dumps(request)))
        return job

    def waiting(self) -> list[tuple[str, dict[str, Any]]]:
        """Oldest first."""
        held = as_dict(self._redis.read("HGETALL", names.JOBS))
        return [(job.decode(), json.loads(held[job])) for job in sorted(held)]

    def finish(self, job: str, result: Mapping[str, Any]) -> None:
        self._redis.write(_FINISH([names.JOBS, names.RESULTS], job, json.dumps(result)))

    def result(self, job: str) -> dict[str, Any] | None:
        """`{"status": "waiting"}` until the job is done, and None if there is no such job."""
        waiting, result = self._redis.read_all(
            [command("HEXISTS", names.JOBS, job), command("HGET", names.RESULTS, job)]
        )
        if result:
            return dict(json.loads(result))
        return {"status": "waiting"} if waiting else None

    def beat(self) -> None:
        self._redis.read_all([_HOLD([names.HEARTBEAT], "any", _HEARTBEAT_SECONDS)])

    def worker_is_alive(self) -> bool:
        return bool(self._redis.read("EXISTS", names.HEARTBEAT))

    @contextmanager
    def lease(self) -> Iterator[bool]:
        """Whether this caller now has the turn. It lapses soon after its holder dies.

        It only saves work: folding, sealing and publishing are safe without it.
        """
        holder = secrets.token_hex(8)
        done = threading.Event()

        def hold(seconds: int) -> bool:
            return bool(self._redis.read_all([_HOLD([names.LEASE], holder, seconds)])[0])

        def renew() -> None:
            while not done.wait(_LEASE_SECONDS / 5):
                with suppress(Unavailable):
                    hold(_LEASE_SECONDS)

        if not hold(_LEASE_SECONDS):
            yield False
            return
        renewing = threading.Thread(target=renew, daemon=True)
        renewing.start()
        try:
            yield True
        finally:
            done.set()
            renewing.join()
            with suppress(Unavailable):
                hold(0)
