"""A client for the operator's routes."""

import json
import time
from pathlib import Path
from typing import Any

import urllib3

from epipool_server.errors import SetupError
from epipool_server.settings import SECRET_FILE, URL_FILE, Settings

_POLL_SECONDS = 0.2
_POLLS_BETWEEN_CHECKS = 50


class Operator:
    """Every failure is raised as SetupError, in words fit for a person."""

    def __init__(self, url: str, secret: str) -> None:
        self.url = url.rstrip("/")
        self._headers = {"Authorization": f"Bearer {secret}"}

    @classmethod
    def find(cls, settings: Settings, url: str | None = None) -> "Operator":
        """With no `url`, the server that runs on the data folder.

        The folder's secret is sent only to that server.
        """
        folder = Path(settings.data_dir)
        own_url = _text(folder / URL_FILE)
        url = url or own_url
        if not url:
            raise SetupError(
                f"no server is running on {folder}; start `epipool serve`, or give --data or --url"
            )
        is_own = url.rstrip("/").replace("//localhost:", "//127.0.0.1:") == own_url
        secret = settings.operator_secret or (_text(folder / SECRET_FILE) if is_own else "")
        if not secret:
            raise SetupError(f"set EPIPOOL_OPERATOR_SECRET to the secret of {url}")
        return cls(url, secret)

    def send(self, method: str, route: str, document: Any = None) -> urllib3.BaseHTTPResponse:
        """`route` follows /v1/admin/."""
        address = f"{self.url}/v1/admin/{route}"
        try:
            with urllib3.PoolManager(retries=False, timeout=60) as http:
                reply = http.request(method, address, headers=self._headers, json=document)
        except urllib3.exceptions.HTTPError as error:
            raise SetupError(f"{self.url} does not answer: {error}") from None
        if reply.status >= 300:
            try:
                cause = reply.json()["error"]["message"]
            except (ValueError, KeyError, TypeError):
                cause = "it may not be an epipool server"
            raise SetupError(f"{self.url} answered {reply.status}: {cause}")
        return reply

    def call(self, method: str, route: str, document: Any = None) -> dict[str, Any]:
        try:
            return dict(self.send(method, route, document).json())
        except (UnicodeDecodeError, TypeError, json.JSONDecodeError):
            raise SetupError(f"{self.url} is not an epipool server") from None

    def run_job(self, route: str, document: Any = None) -> dict[str, Any]:
        """Queue a job, wait for the worker, and return `Outcome.to_json()`."""
        job = self.call("POST", route, document)["job"]
        while True:
            for _ in range(_POLLS_BETWEEN_CHECKS):
                time.sleep(_POLL_SECONDS)
                if (result := self.call("GET", f"jobs/{job}"))["status"] != "waiting":
                    return result
            if not self.call("GET", "status")["worker_alive"]:
                raise SetupError("no worker is running; the job is queued until one starts")


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
