"""The worker: it folds, seals, expires and runs rounds. Any number can run at once."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from epipool_models.families.model import Model
from epipool_models.families.registry import ModelError
from epipool_server.clock import Clock, today
from epipool_server.errors import Unavailable
from epipool_server.rounds.publisher import Outcome, Publisher
from epipool_server.settings import Settings
from epipool_server.store import Store

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_HOUSEKEEPING_SECONDS = 1.0
_RETRY_PRIOR_SECONDS = 60


class Worker:
    def __init__(self, store: Store, settings: Settings, clock: Clock, publisher: Publisher):
        self._store = store
        self._settings = settings
        self._clock = clock
        self._publisher = publisher
        self._expired_on: int | None = None
        self._next_try_of_prior = 0.0

    def run(self, stop: threading.Event) -> None:
        """Keep house in a second thread, so that a long refit holds up no message or key."""
        chores = (self.keep_house, stop, _HOUSEKEEPING_SECONDS)
        threading.Thread(target=repeat, args=chores, daemon=True).start()
        repeat(self.run_rounds, stop)

    def keep_house(self) -> None:
        store, day = self._store, today(self._clock)
        store.jobs.beat()
        store.pool.fold()
        period = self._due("batch", self._settings.batch_minutes)
        whole = not self._settings.cells_only
        if period is not None or (whole and store.board.waiting() >= self._settings.batch_keys):
            store.board.seal(day, whole=whole)
        if period is not None:
            store.rounds.note("batch", period)
        if self._expired_on != day:
            store.expire(day, self._settings)
            self._expired_on = day

    def run_rounds(self) -> None:
        """The prior if it is missing, whatever the operator has asked for, and a round if due."""
        store, minutes = self._store, self._settings.round_minutes
        no_prior = store.rounds.head().published < 0 and time.monotonic() >= self._next_try_of_prior
        if not (no_prior or store.jobs.waiting() or self._due("round", minutes) is not None):
            return
        with store.jobs.lease() as held:
            if not held:
                return
            if no_prior:
                self._guarded(self._publisher.publish_prior)
                self._next_try_of_prior = time.monotonic() + _RETRY_PRIOR_SECONDS
            for job, request in store.jobs.waiting():
                store.jobs.finish(job, self._guarded(self._do, request).to_json())
            if (period := self._due("round", minutes)) is not None:
                self._guarded(self._publisher.run_round)
                store.rounds.note("round", period)

    def _due(self, task: str, minutes: float) -> float | None:
        """The start of the current period, if `task` has not been done in it."""
        if not minutes:
            return None
        start = self._clock() // (minutes * 60) * (minutes * 60)
        done = self._store.rounds.noted(task)
        if done is None:
            self._store.rounds.note(task, start)
        return start if done is not None and done < start else None

    def _do(self, request: Mapping[str, Any]) -> Outcome:
        if request["task"] == "void":
            return self._publisher.void(request["round"])
        if request["task"] == "accept":
            return self._publisher.accept()
        if request["task"] == "model":
            try:
                self._store.models.set(Model.from_json(request["model"]))
            except ModelError as error:
                return Outcome("refused", str(error))
        return self._publisher.run_round()

    def _guarded(self, action: Callable[..., Outcome], *arguments: Any) -> Outcome:
        """An author's family can raise anything, and must not put the worker in a loop."""
        try:
            return action(*arguments)
        except Unavailable:
            raise
        except Exception as error:
            log.exception("a round failed")
            return self._publisher.noted(Outcome("failed", f"{type(error).__name__}: {error}"))


def repeat(step: Callable[[], None], stop: threading.Event, seconds: float = _TICK_SECONDS) -> None:
    """Run `step` until `stop`, through any trouble, and log each trouble once."""
    trouble = ""
    while not stop.is_set():
        try:
            step()
            trouble = ""
        except Exception as error:
            if str(error) != trouble:
                log.warning("%s; trying again", error, exc_info=not isinstance(error, Unavailable))
            trouble = str(error)
        stop.wait(seconds)
