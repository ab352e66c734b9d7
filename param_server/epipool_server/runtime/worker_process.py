"""The worker's process, as `Launch.start_worker` runs it."""

import os
import signal
import threading

from epipool_server.rounds.publisher import Publisher
from epipool_server.rounds.worker import Worker, repeat
from epipool_server.runtime import lifeline
from epipool_server.runtime.launch import Launch, log_to_stderr
from epipool_server.store import Store, connect


def main() -> None:
    # Every step is safe to abandon, so there is nothing to finish first.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    lifeline.hold()
    log_to_stderr()
    launch = Launch.received()
    redis, stop = connect(launch.settings), threading.Event()

    def work() -> None:
        store = Store(redis)
        publisher = Publisher(store, launch.settings, launch.clock)
        Worker(store, launch.settings, launch.clock, publisher).run(stop)

    repeat(work, stop)


if __name__ == "__main__":
    main()
