"""Trying a model on a running pool, and changing the pool's model. Neither touches its sums."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from epipool.errors import InputError
from epipool.fitting.grid import describe_layout
from epipool_models.families.model import Model
from epipool_models.families.registry import names_file
from epipool_models.protocol.publication import Publication
from epipool_server.errors import SetupError
from epipool_server.operator_client import Operator
from epipool_server.refit import Refitter
from epipool_server.runtime.serve import reach_redis
from epipool_server.settings import Settings
from epipool_server.store import Store
from epipool_server.sums import Sums

Outcome = dict[str, Any]  # as the worker reports it


class LivePool:
    """`models` are those that the pool has had, as `Model.to_json` gave them, oldest first."""

    def __init__(self, settings: Settings, url: str | None) -> None:
        self._settings = settings
        self._operator = Operator.find(settings, url)
        self.models: list[dict[str, Any]] = self._operator.call("GET", "models")["models"]
        self.model = Model.from_json(self.models[-1])

    def adapted(self, model: Model) -> Model:
        """`model` with its kinds of test in the pool's order. Refused if it needs another pool."""
        own = self.model.layout
        order = {kind: place for place, kind in enumerate(own.test_kinds)}
        tests = sorted(model.layout.tests, key=lambda test: order.get(test[0], len(order)))
        layout = replace(model.layout, tests=tuple(tests))
        if own.fingerprint not in layout.lineage:
            raise InputError(
                "a running pool keeps its time step, spans and kinds of test, and can only gain "
                f"kinds. Start from `epipool model show`.\n  The pool: {describe_layout(own)}\n"
                f"  Asked for: {describe_layout(layout)}"
            )
        return replace(model, layout=layout)

    def preview(self, candidate: Model, refitter: Refitter, seed: int) -> dict[str, Any]:
        """Refit the pool's model and `candidate` here, on the sums of the latest publication."""
        publication = Publication.decode(self._operator.server.get("/v1/posterior"))
        stored = self._operator.send("GET", f"rounds/{publication.round}/sums").data
        sums = Sums.decode(stored, publication.layout)
        if not sums.likelihood:
            raise InputError(
                f"round {publication.round}, the latest, holds no evidence to preview on; "
                "`epipool admin round` publishes what has arrived since"
            )
        reports = {
            name: refitter.refit(model, sums.likelihood, publication, seed).publication.report
            for name, model in (("current", self.model), ("candidate", candidate))
        }
        return {"round": publication.round, **reports}

    def change(self, model: Model) -> Outcome:
        """Set the model and run a round."""
        if any(map(names_file, model.families.values())):
            return self._change_through_redis(model.to_json())
        return self._operator.run_job("models", model.to_json())

    def go_back(self) -> Outcome:
        return self._operator.run_job("models/previous")

    def _change_through_redis(self, document: Mapping[str, Any]) -> Outcome:
        """Naming a file makes the worker run it, which only whoever holds the store may do."""
        advice = (
            "a family in a file is never sent over HTTP. Run this on the worker's machine, with "
            "--data or --redis, or install the family there as an entry point"
        )
        pool = self._operator.call("GET", "status")["pool"]
        try:
            with reach_redis(self._settings) as redis:
                store = Store(redis)
                if store.pool_id != pool:
                    raise SetupError(
                        f"this Redis holds another pool than {self._operator.server.url}"
                    )
                job = store.jobs.submit({"task": "model", "model": document})
        except SetupError as error:
            raise InputError(f"{advice} ({error})") from None
        return self._operator.wait_for(job)
