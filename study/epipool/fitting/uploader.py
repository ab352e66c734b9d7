"""The HTTP side of a study's phones: fetching publications, and sending what has changed."""

import itertools
import secrets
from collections.abc import Callable, Iterable

import urllib3

from epipool_models.curves import Floats
from epipool_models.protocol.message import ID_BYTES, Message, within_range
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood

_MESSAGES_PER_REQUEST = 256

OnChange = Callable[[Publication, Floats, int, Likelihood], None]


class Outbox:
    """`sent` is the likelihood that the pool holds of each phone."""

    def __init__(self, on_change: OnChange | None = None) -> None:
        self._on_change = on_change
        self.sent: dict[int, Likelihood] = {}

    def changes(
        self, publication: Publication, read_draws: Callable[[], Floats]
    ) -> Callable[[int, Likelihood], Likelihood]:
        """For one round: a function from a phone's new likelihood to that less its last."""
        draws = read_draws() if self._on_change else None

        def change_of(person: int, likelihood: Likelihood) -> Likelihood:
            likelihood = within_range(likelihood)
            change = likelihood - self.sent[person] if person in self.sent else likelihood
            self.sent[person] = likelihood
            if self._on_change and draws is not None:
                self._on_change(publication, draws, person, change)
            return change

        return change_of


class BatchUploader:
    """Carries many phones' messages in each request, as a relay would."""

    def __init__(self, url: str, on_change: OnChange | None = None) -> None:
        self._url, self.outbox = url, Outbox(on_change)
        # A message's id makes a retry harmless.
        retries = urllib3.Retry(5, allowed_methods=None, status_forcelist=[503], backoff_factor=0.2)
        self._http = urllib3.PoolManager(retries=retries, timeout=120)

    def close(self) -> None:
        self._http.clear()

    def _request(self, method: str, route: str, body: bytes | None = None) -> bytes:
        headers = {"Content-Type": "application/octet-stream"} if body else None
        response = self._http.request(method, self._url + route, body=body, headers=headers)
        if response.status != 200:
            raise RuntimeError(f"{method} {route} gave {response.status}: {response.data!r}")
        return response.data

    def publication(self) -> Publication:
        return Publication.decode(self._request("GET", "/v1/posterior"))

    def draws(self, publication: Publication) -> Floats:
        return publication.read_draws(self._request("GET", f"/v1/rounds/{publication.round}/draws"))

    def refresh(
        self, publication: Publication, likelihoods: Iterable[tuple[int, Likelihood]]
    ) -> None:
        """Send each phone's new likelihood less its last."""
        change_of = self.outbox.changes(publication, lambda: self.draws(publication))

        def encode(person: int, likelihood: Likelihood) -> bytes:
            message_id, change = secrets.token_bytes(ID_BYTES), change_of(person, likelihood)
            return Message(message_id, publication.day, publication.layout, change).encode()

        messages = itertools.starmap(encode, likelihoods)
        while body := b"".join(itertools.islice(messages, _MESSAGES_PER_REQUEST)):
            self._request("POST", "/v1/messages", body)
