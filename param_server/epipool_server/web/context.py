"""What routes share: the settings, the store, and a copy of the latest round in memory."""

import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from flask import current_app

from epipool_models.admissible import Bound
from epipool_models.private.projection import Projection
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_server.clock import Clock, today
from epipool_server.errors import Unavailable
from epipool_server.group_commit import together_or_alone
from epipool_server.private.leader import Leader
from epipool_server.settings import Settings
from epipool_server.store import Store, connect, names
from epipool_server.web.documents import Document
from epipool_server.web.intake import post_together, take_in

EXTENSION = "epipool"


@dataclass(frozen=True)
class Latest:
    round: int
    publication: Document
    draws: Document
    bound: Bound | None
    projection: Projection | None  # of a private pool's open epoch


@dataclass(frozen=True)
class Snapshot:
    """`latest` is None until round 0 is published."""

    marks: tuple[bytes | None, ...]
    layout: Layout
    latest: Latest | None


class Context:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.settings = settings
        self.clock = clock
        self._redis = connect(settings)
        self._snapshot: Snapshot | None = None
        self._loading = threading.Lock()
        # On a cluster, one item's shard may be down while the others' are up.
        self.intake = together_or_alone(take_in, lambda offer: offer[:-1], Unavailable)
        self.posting = together_or_alone(post_together, lambda upload: upload[:-1], Unavailable)

    @cached_property
    def store(self) -> Store:
        return Store(self._redis)

    @cached_property
    def leader(self) -> Leader:
        return Leader(self.store, self.settings)

    @property
    def today(self) -> int:
        return today(self.clock)

    def snapshot(self) -> Snapshot:
        """The last state seen, which is still served while Redis is down."""
        if self._snapshot is None:
            return self.refresh()
        if not self.settings.refresh_seconds:
            with suppress(Unavailable):
                return self.refresh()
        return self._snapshot

    def refresh(self) -> Snapshot:
        if (held := self._snapshot) and held.marks == self._marks():
            return held
        with self._loading:
            marks = self._marks()
            if not self._snapshot or self._snapshot.marks != marks:
                if marks[0] != self.store.pool_id.encode():
                    del self.store  # Redis was emptied, or now holds another pool
                    vars(self).pop("leader", None)
                layout = self.store.models.current().layout
                self._snapshot = Snapshot(marks, layout, self._latest(int(marks[2] or -1)))
            return self._snapshot

    def publication(self, number: int) -> Document | None:
        store = self.store
        body = store.rounds.file(number, "publication")
        signature = store.rounds.file(number, "signature")
        if body is None or signature is None:
            return None
        return Document.of(store.pool_id, body, "application/json", signature.decode())

    def draws(self, number: int) -> Document | None:
        store = self.store
        body = store.rounds.file(number, "draws")
        return (
            None if body is None else Document.of(store.pool_id, body, "application/octet-stream")
        )

    def _marks(self) -> tuple[bytes | None, ...]:
        return tuple(self._redis.read("HMGET", names.CONTROL, "pool", "model_number", "published"))

    def _latest(self, number: int) -> Latest | None:
        publication, draws = self.publication(number), self.draws(number)
        if publication is None or draws is None:
            return None
        decoded = Publication.decode(publication.body)
        bound = Bound.of(decoded, decoded.read_draws(draws.body))
        projection = decoded.report.get("private", {}).get("frame")
        return Latest(
            number, publication, draws, bound, projection and Projection.from_json(projection)
        )


def current() -> Context:
    """The context of the application that is handling this request."""
    context: Context = current_app.extensions[EXTENSION]
    return context
