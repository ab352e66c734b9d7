"""The web server's process, as `Launch.start_web` runs it: Flask under granian."""

import logging
import threading
from collections.abc import Callable

from flask import Flask
from granian import Granian
from granian.constants import HTTPModes, Interfaces
from granian.http import HTTP1Settings
from granian.log import LogLevels

from epipool_server.rounds.worker import repeat
from epipool_server.runtime import lifeline
from epipool_server.runtime.launch import Launch, log_to_stderr
from epipool_server.web.app import create_app
from epipool_server.web.context import Context
from epipool_server.web.helper_app import create_helper_app

_SHUTDOWN_SECONDS = 5
_CONNECTIONS = 4096
_IDLE_REFRESH_SECONDS = 0.25


def load_app() -> Flask:
    """Runs in each web process that granian starts."""
    lifeline.hold()
    log_to_stderr(logging.WARNING)
    launch = Launch.received()
    if launch.settings.role == "helper":
        return create_helper_app(launch.settings)
    context = Context(launch.settings, launch.clock)

    def tend() -> None:
        context.refresh()
        if launch.folds:
            context.store.pool.fold()

    seconds = launch.settings.refresh_seconds or _IDLE_REFRESH_SECONDS
    threading.Thread(target=repeat, args=(tend, threading.Event(), seconds), daemon=True).start()
    return create_app(context)


def serve(load: Callable[[], Flask] = load_app) -> None:
    lifeline.hold()
    settings = Launch.received().settings
    server = Granian(
        "epipool",
        address="127.0.0.1" if settings.host == "localhost" else settings.host,
        port=settings.port,
        interface=Interfaces.WSGI,
        http=HTTPModes.http1,
        http1_settings=HTTP1Settings(max_buffer_size=65_536),
        websockets=False,
        workers=settings.web_processes,
        blocking_threads=settings.web_threads,
        backpressure=_CONNECTIONS,
        backlog=_CONNECTIONS,
        workers_kill_timeout=_SHUTDOWN_SECONDS,
        log_level=LogLevels.error,
        log_access=False,
    )
    server.serve(target_loader=load, wrap_loader=False)


if __name__ == "__main__":
    serve()
