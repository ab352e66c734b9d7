"""`epipool serve`: start Redis, the worker and the web server, and keep them running."""

import base64
import logging
import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from epipool_models.families.model import Model
from epipool_server.enrolment import load_hook
from epipool_server.errors import SetupError, Unavailable
from epipool_server.private.epochs import blocks_of, with_private_defaults
from epipool_server.private.helper import Helper
from epipool_server.runtime.embedded_redis import EmbeddedRedis, private_folder, running_url
from epipool_server.runtime.launch import Launch
from epipool_server.runtime.processes import Child, claim_port
from epipool_server.runtime.trial_helper import start_helper
from epipool_server.settings import SECRET_FILE, URL_FILE, Settings
from epipool_server.store import Store, connect
from epipool_server.store.redis.connection import Connection

log = logging.getLogger(__name__)

_TRIAL_SECRET_FILE = "aggregator-secret"
_WATCH_SECONDS = 0.1
_RESTART_SECONDS = 1.0
_CONNECT_SECONDS = 5.0


def serve(settings: Settings, model: Model | None, on_ready: Callable[[str], None]) -> None:
    """Run until a signal's handler raises. `model` replaces the stored one; None keeps it."""
    settings.check_exposure()
    runs_web, runs_worker = settings.role != "worker", settings.role in ("all", "worker")
    if settings.private and settings.role in ("web", "worker") and not settings.helper_url:
        raise SetupError(f"--role {settings.role} of a private pool needs --helper-url")
    if settings.role in ("web", "worker") and not settings.redis:
        raise SetupError(f"--role {settings.role} needs --redis, to meet the other role")
    if runs_web:
        settings = replace(settings, port=claim_port(settings.host, settings.port))
        if settings.enrolment_hook:
            load_hook(settings.enrolment_hook)
    folder = Path(settings.data_dir)
    # Children stop in reverse order, so Redis outlasts its writers.
    with ExitStack() as stack:
        children: list[Child] = []
        if not settings.redis:
            embedded = stack.enter_context(EmbeddedRedis(folder, True, settings.redis_memory_mb))
            settings = replace(settings, redis=embedded.url)
            children.append(embedded.process)
        _prepare_store(settings, model)
        if settings.role == "all" and settings.private and not settings.helper_url:
            secret = settings.aggregator_secret or _kept_secret(folder, _TRIAL_SECRET_FILE)
            settings = replace(settings, aggregator_secret=secret)
            helper = start_helper(stack, settings, folder / "helper", durable=True)
            settings = replace(settings, helper_url=helper.launch.url)
            children += [helper.redis.process, helper.web]
            log.warning("warning: both aggregators run here, which is only good for a trial")
            log.info("the helper's key is %s", base64.b64encode(helper.key).decode())
        if settings.role in ("all", "web") and not settings.operator_secret:
            settings = replace(settings, operator_secret=_kept_secret(folder, SECRET_FILE))
        launch = Launch(settings)
        if runs_worker:
            children.append(launch.start_worker())
            stack.callback(children[-1].stop)
        if runs_web:
            # On Windows a web process that is still ending keeps its files from being deleted.
            scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="epipool-", ignore_cleanup_errors=True)
            )
            children.append(launch.start_web(Path(scratch)))
            stack.callback(children[-1].stop)
            children[-1].wait_until(launch.web_answers)
            with suppress(OSError):  # with --redis and a secret, there may be no folder
                (folder / URL_FILE).write_text(launch.url)
                stack.callback((folder / URL_FILE).unlink, missing_ok=True)
            on_ready(launch.url)
        stack.callback(log.info, "stopping")
        _keep_running(children)


def _keep_running(children: list[Child]) -> None:
    started = dict.fromkeys(children, 0.0)
    while True:
        time.sleep(_WATCH_SECONDS)
        for child in children:
            if not child.running and time.monotonic() - started[child] > _RESTART_SECONDS:
                log.warning("%s ended; starting it again", child.name)
                child.restart()
                started[child] = time.monotonic()


@contextmanager
def reach_redis(settings: Settings, create: bool = False) -> Iterator[Connection]:
    """The Redis of `--redis`, or that of the data folder, started for the while if need be."""
    folder = Path(settings.data_dir)
    with ExitStack() as stack:
        url = settings.redis or running_url(folder)
        if not url:
            if not (create or (folder / "redis").is_dir()):
                raise SetupError(f"{folder} holds no pool; give --data or --redis")
            url = stack.enter_context(EmbeddedRedis(folder)).url
        try:
            yield stack.enter_context(closing(connect(replace(settings, redis=url))))
        except Unavailable as error:
            raise SetupError(str(error)) from None


def _open_store(redis: Connection, settings: Settings, model: Model | None) -> Store | None:
    if settings.role == "helper":
        key = Helper(redis, settings).public_key
        log.info("the helper's key is %s", base64.b64encode(key).decode())
        return None
    usual = with_private_defaults if settings.private else lambda model: model
    model = model and usual(model)
    store = Store.create(redis, model or usual(Model()), settings.shards, settings.private)
    if settings.private:
        blocks_of(model or store.models.current(), settings)  # a misspelling fails now
    return store


def _prepare_store(settings: Settings, model: Model | None) -> None:
    with reach_redis(settings) as redis:
        # Redis may be starting beside this process.
        deadline = time.monotonic() + _CONNECT_SECONDS
        while True:
            try:
                store = _open_store(redis, settings, model)
                break
            except Unavailable:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.2)
        for weakness in redis.weaknesses():
            log.warning("warning: %s", weakness)
        if store and model and (before := store.models.numbered()[0]) != store.models.set(model):
            log.info("the model replaces number %d; asking for a round", before)
            store.jobs.submit({"task": "round"})


def _kept_secret(folder: Path, name: str) -> str:
    path = private_folder(folder) / name
    if not (path.is_file() and path.read_text().strip()):
        with open(path, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(secrets.token_urlsafe(32) + "\n")
    return path.read_text().strip()
