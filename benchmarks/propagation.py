"""Belief propagation and the phones' expansions, as a town grows tenfold."""

import time
import tracemalloc
from dataclasses import dataclass

import numpy as np

from benchmarks.figure import Figure, show
from epipool.crowd.derivatives import NetworkDerivatives
from epipool.crowd.exchange import Exchange
from epipool.fitting.grid import choose_layout
from epipool.fitting.network_logs import StudyGrid
from epipool.simulation import Disease, Town, simulate_outbreak
from epipool_client.inference.jit import accelerate
from epipool_models.curves import Floats
from epipool_models.families.model import Model
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import Refitter

PEOPLE = 3000
_SWEEPS = 3


@dataclass(frozen=True)
class _Measured:
    sweep_cpu: float
    sweep_wall: float
    megabytes: float
    risks: Floats


def _measure(people: int) -> tuple[_Measured, Exchange, Model, Floats]:
    study = simulate_outbreak(
        Disease(), Town(people, days=35, strangers=6), np.random.default_rng(0)
    ).study
    model = Model(layout := choose_layout(study))
    values = Refitter().refit(model, Likelihood.zero(), None, 0).publication.mean
    tracemalloc.start()
    exchange = Exchange(StudyGrid(study, 1.0).network(), layout.curves(values))
    exchange.sweep()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    cpu, wall = time.process_time(), time.perf_counter()
    for _ in range(_SWEEPS):
        exchange.sweep()
    cpu, wall = (time.process_time() - cpu) / _SWEEPS, (time.perf_counter() - wall) / _SWEEPS
    return _Measured(cpu, wall, megabytes, exchange.exposure.sum(axis=1)), exchange, model, values


def run() -> list[Figure]:
    accelerate(enabled=False)
    plain = _measure(PEOPLE // 10)[0]
    accelerate()
    _measure(PEOPLE // 100)  # compiles
    compiled = _measure(PEOPLE // 10)[0]
    large = _measure(10 * PEOPLE)[0]
    town, exchange, model, values = _measure(PEOPLE)
    cpu, wall = time.process_time(), time.perf_counter()
    list(NetworkDerivatives(model.layout, values, exchange))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    apart = f"risks {np.abs(plain.risks - compiled.risks).max():.0e} apart"
    same, small = "the same code", f"{PEOPLE:,} people"
    return [
        Figure(
            f"sweep in NumPy, {PEOPLE // 10} people",
            plain.sweep_cpu,
            "CPU s",
            "compiled",
            compiled.sweep_cpu,
            apart,
        ),
        Figure(
            f"sweep, {10 * PEOPLE:,} people", large.sweep_cpu, "CPU s", small, town.sweep_cpu, same
        ),
        Figure(
            f"memory, {10 * PEOPLE:,} people", large.megabytes, "MB", small, town.megabytes, same
        ),
        Figure(
            f"cores busy in a sweep, {small}",
            town.sweep_cpu,
            "CPU s",
            "wall",
            town.sweep_wall,
            same,
        ),
        Figure(f"cores busy in {PEOPLE:,} expansions", cpu, "CPU s", "wall", wall, same),
    ]


if __name__ == "__main__":
    show(run())
