"""Where a study's messages are added and refitted: in this process, or by a real service."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from epipool.fitting.uploader import BatchUploader, OnChange, Outbox
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import today
from epipool_server.refit import Posterior, RefitFailed, Refitter
from epipool_server.refit.effort import DRAFT, LAPLACE, Effort
from epipool_server.refit.state import FRESH
from epipool_server.rounds.history import entry_of
from epipool_server.sums import Sums

if TYPE_CHECKING:
    from epipool_server.local import LocalService

_ADDED_AT_ONCE = 256


class StudyPool(Protocol):
    """It starts with the prior published. `draft` is the effort for a round short of the mode."""

    model: Model
    today: int
    refitter: Refitter
    draft: Effort
    publication: Publication
    outbox: Outbox

    def send(self, likelihoods: Iterable[tuple[int, Likelihood]]) -> None: ...

    def run_round(self, seed: int) -> str | None:
        """Refit and publish, or else say why not."""

    def posterior(self) -> Posterior: ...

    def draws(self) -> Floats: ...

    def history(self) -> list[dict[str, Any]]: ...


def _decoded(record: bytes, model: Model) -> Posterior:
    """A record is public, so it names an author's file without the folder, which `model` has."""
    posterior, paths = Posterior.decode(record), {Path(n).name: n for n in model.families.values()}
    families = {curve: paths.get(name, name) for curve, name in posterior.model.families.items()}
    return replace(posterior, model=replace(posterior.model, families=families))


class DirectPool:
    """The service's sums and refits, with no store or web server between them and the phones."""

    draft = LAPLACE

    def __init__(
        self, model: Model, refitter: Refitter, seed: int, on_change: OnChange | None = None
    ) -> None:
        self.model, self.refitter, self.today = model, refitter, today(time.time)
        self.outbox, self.sums = Outbox(on_change), Sums.zero()
        self._history: list[dict[str, Any]] = []
        self._id = secrets.token_hex(8)
        self._publish(None, seed)

    def _publish(self, previous: Publication | None, seed: int) -> None:
        state, started = self._refit.state if previous else FRESH, time.monotonic()
        pooled = self.sums.likelihood
        self._refit: Any = self.refitter.refit(self.model, pooled, previous, seed, state)
        publication, number = self._refit.publication, len(self._history)
        report = {**publication.report, "alerts": []}
        publication = replace(
            publication, pool=self._id, round=number, day=self.today, report=report
        )
        self.publication = Publication.decode(publication.encode())  # rounded as phones get it
        earlier = self._history[-1]["messages"] if self._history else 0
        messages, seconds = self.sums.messages, time.monotonic() - started
        self._history.append(entry_of(publication, 1, messages, messages - earlier, seconds))

    def send(self, likelihoods: Iterable[tuple[int, Likelihood]]) -> None:
        changes = starmap(self.outbox.changes(self.publication, self.draws), likelihoods)
        while some := list(islice(changes, _ADDED_AT_ONCE)):
            self.sums += Sums.of(some)

    def run_round(self, seed: int) -> str | None:
        try:
            self._publish(self.publication, seed)
        except (RefitFailed, ModelError) as error:
            return str(error)
        return None

    def posterior(self) -> Posterior:
        return _decoded(self._refit.record, self.model)

    def draws(self) -> Floats:
        return self.publication.read_draws(self._refit.draws)

    def history(self) -> list[dict[str, Any]]:
        return list(self._history)


def stored_posterior(service: "LocalService", publication: Publication) -> Posterior:
    record = service.store.rounds.file(publication.round, "record")
    assert record is not None
    return _decoded(record, service.store.models.current())


class ServedPool:
    """A service that has published its prior, and whose refits `refitter` makes."""

    draft = DRAFT

    def __init__(
        self, service: "LocalService", refitter: Refitter, uploader: BatchUploader
    ) -> None:
        self._service, self.refitter, self._uploader = service, refitter, uploader
        self.model, self.today = service.store.models.current(), today(service.clock)
        self.publication, self.outbox = uploader.publication(), uploader.outbox

    def send(self, likelihoods: Iterable[tuple[int, Likelihood]]) -> None:
        self._uploader.refresh(self.publication, likelihoods)

    def run_round(self, seed: int) -> str | None:
        if self.model != self._service.store.models.current():
            self._service.set_model(self.model)
        outcome = self._service.run_round(seed)
        self.publication = self._uploader.publication()  # a private pool has a new epoch regardless
        return None if outcome.published else outcome.reason

    def posterior(self) -> Posterior:
        return stored_posterior(self._service, self.publication)

    def draws(self) -> Floats:
        return self._uploader.draws(self.publication)

    def history(self) -> list[dict[str, Any]]:
        return self._service.store.rounds.history()
