"""Keeping what is slow to make, so that public routes make each thing once."""

import threading
from collections.abc import Callable, Hashable

from epipool_server.web.documents import Document


class DocumentCache:
    """The most recently used documents, up to `most_bytes` in all.

    One is made at a time, so that readers never take more than a thread's worth of processor from
    phones. A document that is already held is served without waiting for that.
    """

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._held: dict[Hashable, Document] = {}
        self._holding = threading.Lock()
        self._making = threading.Lock()

    def _recall(self, key: Hashable) -> Document | None:
        with self._holding:
            if (document := self._held.pop(key, None)) is not None:
                self._held[key] = document
            return document

    def get(self, key: Hashable, make: Callable[[], Document]) -> Document:
        if document := self._recall(key):
            return document
        with self._making:
            document = self._recall(key) or make()
            with self._holding:
                self._held[key] = document
                while sum(len(held.body) for held in self._held.values()) > self._most_bytes:
                    del self._held[next(iter(self._held))]
            return document
