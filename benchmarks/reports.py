"""A private pool's report: its size, its cost to a phone and to each aggregator, and kills."""

import secrets
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure, show
from epipool_models.families.model import Model
from epipool_models.private.projection import Projection
from epipool_models.private.report import HELPER, LEADER, Report, context_of, encoded, public_key
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.private.aggregator import prepare, vdaf_of
from epipool_server.private.epochs import next_projection
from epipool_server.private.released import Held
from epipool_server.refit import Refitter
from epipool_server.settings import Settings
from tests.support.reports import storm

REPORTS, KILLS, MIN_BATCH = 4000, 20, 300
_TURNS = 50


def _milliseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_TURNS + 1):
        start = time.process_time()
        work()
        times.append(1000 * (time.process_time() - start))
    return statistics.median(times[1:])


def _first_projection(model: Model) -> Projection:
    prior = Refitter().refit(model, Likelihood.zero(), None, 0)
    return next_projection(
        model, prior.publication, prior.values, Settings(private=True), 0, Held()
    )


def costs(model: Model) -> list[Figure]:
    projection, rng = _first_projection(model), np.random.default_rng(0)
    keys = [bytes([1]) * 32, bytes([2]) * 32]
    public, nothing = (public_key(keys[0]), public_key(keys[1])), Likelihood.zero()

    values = np.full(model.layout.value_count, 0.5)

    def on_the_phone() -> Report:
        # Read afresh, so that nothing is kept from the last turn.
        own = Projection.from_json(projection.to_json())
        snapshot, vdaf = own.snapshot(own.measured(nothing, model.layout, values), rng), own.vdaf()
        return Report.of(own, vdaf, encoded(own, vdaf, snapshot), public, secrets.token_bytes)

    report = on_the_phone()
    leader, helper = (
        partial(prepare, projection, report, who, keys[who], "") for who in (LEADER, HELPER)
    )
    leaders = leader().verifier_share

    def verify() -> None:
        shares = [leaders, helper().verifier_share]
        vdaf_of(projection).verifier_message(context_of(projection.name), shares)

    note = f"{len(projection.gradient_limits)} axes, {len(projection.limits)} entries; it verifies"
    size = len(report.encode()) / 1000
    return [
        Figure(f"a report, {model.reporting} reporting", size, "KB", "target", 60, note),
        Figure("the phone, in NumPy", _milliseconds(on_the_phone), "ms", "target", 100, note),
        Figure("the leader", _milliseconds(leader), "ms", "target", 2, note),
        Figure("the helper", _milliseconds(verify), "ms", "target", 2, note),
    ]


def main() -> int:
    figures = [*costs(Model(reporting="complete")), *costs(Model(reporting="self"))]
    with tempfile.TemporaryDirectory() as scratch:
        result = storm(Path(scratch), REPORTS, KILLS, MIN_BATCH)
    name = f"{KILLS} kills; {result.retries:,} retries; {result.epochs} epochs"
    faults = ", ".join(f"{count} {fault}" for fault, count in result.faults.items())
    unit = "reports released"
    show([*figures, Figure(name, result.released, unit, "taken", result.acknowledged, faults)])
    return any(result.faults.values())


if __name__ == "__main__":
    sys.exit(main())
