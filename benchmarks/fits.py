"""The CPU time of whole commands beside the second release's, and of a town as it grows tenfold."""

import os
import statistics
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from benchmarks._commands import Run, epipool
from benchmarks.figure import Figure, show
from epipool.simulation import Disease, Town, simulate_outbreak, write_study
from tests.support import released

_PEOPLE, _GROWING = (200, 600, 2000, 4000), (2000, 20_000)
_TURNS = 5  # of a quick command


def _town(folder: Path, people: int) -> Path:
    if not (path := folder / f"town-{people}").exists():
        town = Town(people=people)
        write_study(simulate_outbreak(Disease(), town, np.random.default_rng(0)).study, path)
    return path


def _pairs(folder: Path) -> Path:
    """Counts of serial intervals alone, which leave a long ridge in the posterior."""
    intervals = np.rint(np.random.default_rng(0).gamma(9, 0.7, 2000) - 3.5).astype(int)
    rows = np.column_stack(np.unique(intervals, return_counts=True))
    np.savetxt(
        path := folder / "pairs.csv", rows, "%d", ",", header="serial_interval,count", comments=""
    )
    return path


def _verdict(run: Run) -> str:
    diagnostics = run.document["diagnostics"]
    return f"{'settled' if diagnostics['settled'] else 'not settled'} in {diagnostics['rounds']}"


def _beside(name: str, old: Mapping[str, str], *words: object, turns: int = 1) -> Figure:
    pairs = [(epipool(*words), epipool(*words, environment=old)) for _ in range(turns)]
    now, before = (
        sorted(runs, key=lambda run: run.cpu_seconds)[turns // 2]
        for runs in zip(*pairs, strict=True)
    )
    note = f"{_verdict(now)}; released, {_verdict(before)}"
    return Figure(name, now.cpu_seconds, "CPU s", "released", before.cpu_seconds, note)


def _beside_the_release(folder: Path, data: Path | None) -> Iterator[Figure]:
    old = released.environment(folder)
    _beside("to compile", old, "fit", _town(folder, 60), "--max-rounds", 2)
    studies = {f"{people:,} people": _town(folder, people) for people in _PEOPLE}
    if data:
        studies["covasim-town"] = data / "covasim-town"
    towns = [_beside(name, old, "fit", path) for name, path in studies.items()]
    yield from towns
    now = statistics.geometric_mean(figure.value for figure in towns)
    before = statistics.geometric_mean(figure.baseline for figure in towns)
    yield Figure("their geometric mean", now, "CPU s", "released", before, "")
    if data:
        yield _beside("Lauer", old, "fit", data / "lauer" / "cases.csv", turns=_TURNS)
    pairs = os.environ.get("EPIPOOL_SERIAL_INTERVALS") or _pairs(folder)
    yield _beside("2,000 serial intervals", old, "fit", pairs, turns=3)
    yield _beside("the demo", old, "demo", "--exit")


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, data = Path(scratch), os.environ.get("EPIPOOL_DATA")
        if released.unpack(folder, released.RELEASES[1]):
            yield from _beside_the_release(folder, Path(data) if data else None)
        small, large = (epipool("fit", _town(folder, people)) for people in _GROWING)
    name, baseline = (f"{people:,} people" for people in reversed(_GROWING))
    yield Figure(name, large.cpu_seconds, "CPU s", baseline, small.cpu_seconds, _verdict(large))
    yield Figure(name, large.megabytes, "MB", baseline, small.megabytes, "")


if __name__ == "__main__":
    show(run())
