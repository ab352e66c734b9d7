"""`epipool fit` on Lauer beside the released code, and on a list as it grows tenfold."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.figure import Figure, show
from tests.support import released

_MEDIAN, _SPREAD = 5.0, 0.45
_TURNS = 7


class Run(NamedTuple):
    seconds: float
    megabytes: float
    median: Mapping[str, float]


def _fit(study: Path, environment: Mapping[str, str] | None = None) -> Run:
    command, start = (
        [sys.executable, "-m", "epipool", "fit", str(study), "--json"],
        time.monotonic(),
    )
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=subprocess.DEVNULL, env=environment
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - start
        output.seek(0)
        median = json.load(output)["summary"]["incubation.median"]
    return Run(seconds, usage.ru_maxrss / 1024, median)


def _write_list(file: Path, cases: int, whole_days: bool) -> Path:
    """With times of day no two cases are alike, which is the slowest kind of list."""
    rng = np.random.default_rng(0)
    exposure, length = rng.uniform(10, 60, cases), rng.uniform(1, 7, cases)
    start = exposure - length * rng.random(cases)
    onset = exposure + rng.lognormal(np.log(_MEDIAN), _SPREAD, cases)
    earliest = onset - rng.random(cases)
    times = np.column_stack([start, start + length, earliest, earliest + 1])
    if whole_days:
        first, days = np.floor(exposure) - np.floor(rng.random(cases) * (length // 1)), length // 1
        times = np.column_stack([first, first + days, np.floor(onset), np.floor(onset) + 1])
    np.savetxt(file, times, "%.4f", ",", header="EL,ER,SL,SR", comments="")
    return file


def run() -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory() as scratch:
        if (data := os.environ.get("EPIPOOL_DATA")) and released.unpack(
            Path(scratch), released.RELEASES[0]
        ):
            lauer, old = Path(data, "lauer", "cases.csv"), released.environment(Path(scratch))
            turns = [(_fit(lauer), _fit(lauer, old)) for _ in range(_TURNS + 1)][1:]
            now, before = (
                sorted(runs, key=lambda run: run.seconds)[_TURNS // 2]
                for runs in zip(*turns, strict=True)
            )
            note = f"medians {now.median['mean']:.2f} and {before.median['mean']:.2f}"
            figures.append(
                Figure("a warm fit of Lauer", now.seconds, "s", "released", before.seconds, note)
            )
        for name, whole_days in (("in whole days", True), ("with times of day", False)):
            small, large = (
                _fit(_write_list(Path(scratch, "cases.csv"), cases, whole_days))
                for cases in (10_000, 100_000)
            )
            error = abs(large.median["mean"] - _MEDIAN) / large.median["sd"]
            note = f"median {error:.1f} SD from the truth"
            name = f"100,000 cases {name}"
            figures += [
                Figure(name, large.seconds, "s", "10,000", small.seconds, note),
                Figure(name, large.megabytes, "MB", "10,000", small.megabytes, note),
            ]
    return figures


if __name__ == "__main__":
    show(run())
