"""Starting the web server and the worker as child processes, and what they are told."""

import json
import logging
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import urllib3

from epipool_server.clock import Clock, SharedClock
from epipool_server.runtime.processes import Child
from epipool_server.settings import Settings

WEB_MODULE = "epipool_server.runtime.web_process"
WORKER_MODULE = "epipool_server.runtime.worker_process"

# In the environment, because other users can read a command line.
_VARIABLE = "EPIPOOL_LAUNCH"


@dataclass(frozen=True)
class Launch:
    """`folds` has the web process fold the inbox, for a service that has no worker."""

    settings: Settings
    clock_file: str = ""
    folds: bool = False

    @classmethod
    def received(cls) -> "Launch":
        document = json.loads(os.environ[_VARIABLE])
        return cls(Settings(**document.pop("settings")), **document)

    @property
    def clock(self) -> Clock:
        return SharedClock(Path(self.clock_file)) if self.clock_file else time.time

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.settings.host, self.settings.host)
        return f"http://{f'[{host}]' if ':' in host else host}:{self.settings.port}"

    def start(self, name: str, module: str, **environment: str) -> Child:
        # -P keeps a file in the current folder from standing in for a library.
        command = [sys.executable, "-P", "-m", module]
        return Child(name, command, {_VARIABLE: json.dumps(asdict(self)), **environment})

    def start_web(self, scratch: Path, module: str = WEB_MODULE, **environment: str) -> Child:
        """Web processes add up their metrics in the empty folder `scratch`, and work there."""
        return self.start(
            "the web server",
            module,
            PROMETHEUS_MULTIPROC_DIR=str(scratch),
            TMPDIR=str(scratch),
            OPENBLAS_NUM_THREADS="1",
            OMP_NUM_THREADS="1",
            **environment,
        )

    def start_worker(self) -> Child:
        return self.start("the worker", WORKER_MODULE)

    def web_answers(self) -> bool:
        with urllib3.PoolManager(retries=False, timeout=5) as http:
            try:
                return http.request("GET", f"{self.url}/healthz").status == 200
            except urllib3.exceptions.HTTPError:
                return False


def log_to_stderr(level: int = logging.INFO) -> None:
    """Lines carry no time and no address."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("epipool: %(message)s"))
    logger = logging.getLogger("epipool_server")
    logger.handlers = [handler]
    logger.propagate = False
    logger.setLevel(level)
