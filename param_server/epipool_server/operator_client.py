"""A client for the operator's routes."""

import json
import time
from pathlib import Path
from typing import Any

import urllib3

from epipool_server.errors import SetupError
from epipool_server.http_client import Server, text_of
from epipool_server.settings import SECRET_FILE, Settings

_POLL_SECONDS = 0.2
_POLLS_BETWEEN_CHECKS = 50


class Operator:
    """Every failure is raised as SetupError, in words fit for a person."""

    def __init__(self, server: Server, secret: str) -> None:
        self.server = server
        self._secret = secret

    @classmethod
    def find(cls, settings: Settings, url: str | None = None) -> "Operator":
        """The data folder's secret is sent only to the server that runs on it."""
        folder = Path(settings.data_dir)
        server = Server.find(folder, url)
        secret = settings.operator_secret or (server.is_own and text_of(folder / SECRET_FILE))
        if not secret:
            raise SetupError(f"set EPIPOOL_OPERATOR_SECRET to the secret of {server.url}")
        return cls(server, secret)

    def send(self, method: str, route: str, document: Any = None) -> urllib3.BaseHTTPResponse:
        """`route` follows /v1/admin/."""
        return self.server.ask(method, f"/v1/admin/{route}", document, self._secret)

    def call(self, method: str, route: str, document: Any = None) -> dict[str, Any]:
        try:
            return dict(self.send(method, route, document).json())
        except (UnicodeDecodeError, TypeError, json.JSONDecodeError):
            raise SetupError(f"{self.server.url} is not an epipool server") from None

    def run_job(self, route: str, document: Any = None) -> dict[str, Any]:
        """Queue a job, wait for the worker, and return `Outcome.to_json()`."""
        return self.wait_for(self.call("POST", route, document)["job"])

    def wait_for(self, job: str) -> dict[str, Any]:
        while True:
            for _ in range(_POLLS_BETWEEN_CHECKS):
                time.sleep(_POLL_SECONDS)
                if (result := self.call("GET", f"jobs/{job}"))["status"] != "waiting":
                    return result
            if not self.call("GET", "status")["worker_alive"]:
                raise SetupError("no worker is running; the job is queued until one starts")
