"""Asking a server over HTTP, for the command line. Quick to import."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from epipool_server.errors import SetupError
from epipool_server.settings import URL_FILE

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse, PoolManager

_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class Server:
    """Every failure is raised as SetupError, in words fit for a person.

    The data folder's own server is reached directly, and any other through the system's proxy.
    """

    url: str
    is_own: bool = False

    @classmethod
    def find(cls, folder: Path, url: str | None = None) -> Self:
        """With no `url`, the server that runs on the data folder."""
        own_url = text_of(folder / URL_FILE)
        url = url or own_url
        if not url:
            raise SetupError(
                f"no server is running on {folder}; start `epipool serve`, or give --data or --url"
            )
        return cls(url, url.rstrip("/").replace("//localhost:", "//127.0.0.1:") == own_url)

    def ask(
        self, method: str, route: str, document: Any = None, secret: str = ""
    ) -> "BaseHTTPResponse":
        """A request with the operator's `secret` is neither repeated nor redirected."""
        import urllib3

        if not self.url.lower().startswith(("http://", "https://")):
            raise SetupError(
                f"{self.url!r} is not a server's address, such as http://127.0.0.1:8000"
            )
        headers = {"Authorization": f"Bearer {secret}"} if secret else {}
        retries = False if secret else urllib3.Retry(2, respect_retry_after_header=False)
        try:
            with self._connections() as http:
                reply = http.request(
                    method,
                    self.url.rstrip("/") + route,
                    headers=headers,
                    json=document,
                    retries=retries,
                    timeout=_TIMEOUT_SECONDS,
                )
        except urllib3.exceptions.HTTPError as error:
            cause = getattr(error, "reason", error)
            raise SetupError(f"{self.url} does not answer: {cause}") from None
        if reply.status >= 300:
            try:
                cause = reply.json()["error"]["message"]
            except (ValueError, KeyError, TypeError):
                cause = "it may not be an epipool server"
            raise SetupError(f"{self.url} answered {reply.status}: {cause}")
        return reply

    def _connections(self) -> "PoolManager":
        import urllib3

        from epipool_models.proxies import connection_pool

        urllib3.util.parse_url(self.url)  # so that what fails below is the proxy's address
        try:
            return urllib3.PoolManager() if self.is_own else connection_pool(self.url)
        except urllib3.exceptions.LocationValueError:
            # Not quoted, as it may hold a password.
            raise SetupError(
                "HTTP_PROXY or HTTPS_PROXY is not a proxy's address, such as http://HOST:PORT"
            ) from None

    def get(self, route: str) -> bytes:
        return self.ask("GET", route).data

    def get_values(self, route: str, *keys: str) -> list[Any]:
        """The JSON reply's value for each key."""
        reply = self.ask("GET", route)
        try:
            document = reply.json()
            return [document[key] for key in keys]
        except (ValueError, KeyError, TypeError):
            raise SetupError(f"{self.url} is not an epipool server") from None


def text_of(path: Path) -> str:
    """Empty if the file cannot be read."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""
