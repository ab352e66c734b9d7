"""A helper beside its leader, for trials and studies. One operator then holds both shares."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from epipool_server.private.helper import Helper
from epipool_server.runtime.embedded_redis import EmbeddedRedis, private_folder
from epipool_server.runtime.launch import Launch
from epipool_server.runtime.processes import Child, claim_port
from epipool_server.settings import Settings
from epipool_server.store import connect


class TrialHelper(NamedTuple):
    launch: Launch
    key: bytes
    redis: EmbeddedRedis
    web: Child


def start_helper(stack: ExitStack, settings: Settings, folder: Path, durable: bool) -> TrialHelper:
    """It has a Redis of its own in `folder`, listens on loopback, and ends with `stack`."""
    redis = stack.enter_context(EmbeddedRedis(folder, durable, settings.redis_memory_mb))
    own = {"role": "helper", "host": "127.0.0.1", "port": claim_port("127.0.0.1")}
    launch = Launch(replace(settings, redis=redis.url, replica_acks=0, operator_secret="", **own))  # type: ignore[arg-type]
    with closing(connect(launch.settings)) as connection:
        key = Helper(connection, launch.settings).public_key
    web = launch.start_web(private_folder(folder / "scratch"))
    stack.callback(web.kill)
    web.wait_until(launch.web_answers)
    return TrialHelper(launch, key, redis, web)
