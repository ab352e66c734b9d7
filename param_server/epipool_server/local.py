"""The real service on a loopback port, with rounds run by the caller: for tests and studies."""

import secrets
import tempfile
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from epipool_models.families.model import Model
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.clock import SharedClock, today
from epipool_server.private.epochs import with_private_defaults
from epipool_server.rounds.publisher import Outcome, Publisher
from epipool_server.rounds.worker import Worker
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.runtime.launch import Launch
from epipool_server.runtime.processes import claim_port
from epipool_server.runtime.trial_helper import start_helper
from epipool_server.settings import LOCAL_SETTINGS as LOCAL_SETTINGS
from epipool_server.settings import Settings
from epipool_server.store import Store, connect

if TYPE_CHECKING:
    from epipool_server.refit import Refitter


class LocalService:
    """A context manager. It starts Redis and the web server, and refits in this process.

    Nothing is published until `publish_prior` or `run_round` is called. Without `data_dir`,
    nothing is written to disk. `clock.set` and `clock.advance` move the server's time.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings = LOCAL_SETTINGS,
        data_dir: Path | None = None,
        refitter: "Refitter | None" = None,
    ) -> None:
        settings.check_exposure()
        self.settings = settings
        self._model = model
        self._data_dir = data_dir
        self._refitter = refitter

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="epipool-")))
            settings = self.settings
            if not settings.redis:
                self.redis = stack.enter_context(
                    EmbeddedRedis(
                        self._data_dir or scratch / "data",
                        durable=self._data_dir is not None,
                        memory_mb=settings.redis_memory_mb,
                    )
                )
            self.settings = settings = replace(
                settings,
                redis=settings.redis or self.redis.url,
                port=claim_port(settings.host, settings.port),
                operator_secret=settings.operator_secret or secrets.token_urlsafe(24),
            )
            self.helper = None
            if settings.private and not settings.helper_url:
                settings = replace(settings, aggregator_secret=secrets.token_urlsafe(24))
                folder, durable = (self._data_dir or scratch) / "helper", bool(self._data_dir)
                self.helper = start_helper(stack, settings, folder, durable)
                self.settings = settings = replace(settings, helper_url=self.helper.launch.url)
            self.helper_key = self.helper.key if self.helper else None
            connection = stack.enter_context(closing(connect(settings)))
            if settings.private:
                self._model = with_private_defaults(self._model)
            self.store = Store.create(connection, self._model, settings.shards, settings.private)
            self.store.models.set(self._model)
            self.signing_key = self.store.public_key
            self.clock = SharedClock(scratch / "clock")
            self._publisher = Publisher(self.store, settings, self.clock, self._refitter)
            self.worker = Worker(self.store, settings, self.clock, self._publisher)

            self._launch = Launch(settings, str(self.clock.path), folds=True)
            self.web = self._launch.start_web(scratch)
            stack.callback(self.web.kill)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @cached_property
    def url(self) -> str:
        """Waits for the web server, which can thus start while the prior is compiled."""
        self.web.wait_until(self._launch.web_answers)
        return self._launch.url

    def publish_prior(self, seed: int | None = None) -> Outcome:
        """Publish round 0."""
        return self._publisher.publish_prior(seed)

    def run_round(self, seed: int | None = None) -> Outcome:
        """Fold, refit and publish the next round; and round 0 before it, if that is missing."""
        return self._publisher.run_round(seed)

    def accept(self, seed: int | None = None) -> Outcome:
        """Publish a round that was held back."""
        return self._publisher.accept(seed)

    def void(self, number: int, seed: int | None = None) -> Outcome:
        """Void round `number` and all later ones, and publish the pool as it was before."""
        return self._publisher.void(number, seed)

    def seal_keys(self) -> int:
        """Seal the next batch of keys, and return its number."""
        return self.store.board.seal(today(self.clock), whole=not self.settings.cells_only)

    def expire(self) -> None:
        """Forget whatever is too old by the server's clock."""
        self.store.expire(today(self.clock), self.settings)

    def pooled(self) -> Likelihood:
        """The sum of every accepted message that is not voided, published or not."""
        return self.store.pooled()

    def set_model(self, model: Model) -> None:
        """Use this model from the next round on."""
        self.store.models.set(model)

    def enrolment_codes(self, count: int) -> list[str]:
        """That many new codes, each of which enrols one phone."""
        return self.store.devices.new_codes(count, today(self.clock))

    def work(self, stop: threading.Event | None = None) -> None:
        """Be the worker, with its schedule and the operator's routes, until `stop` or Ctrl-C."""
        stop = stop or threading.Event()
        try:
            self.worker.run(stop)
        finally:
            stop.set()
