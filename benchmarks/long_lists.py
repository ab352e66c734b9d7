"""`epipool fit` of a list as it grows tenfold."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks._commands import epipool
from benchmarks.figure import Figure, show

_MEDIAN, _SPREAD = 5.0, 0.45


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
        for name, whole_days in (("in whole days", True), ("with times of day", False)):
            small, large = (
                epipool("fit", _write_list(Path(scratch, "cases.csv"), cases, whole_days))
                for cases in (10_000, 100_000)
            )
            median = large.document["summary"]["incubation.median"]
            error = abs(median["mean"] - _MEDIAN) / median["sd"]
            note = f"median {error:.1f} SD from the truth"
            name = f"100,000 cases {name}"
            figures += [
                Figure(name, large.seconds, "s", "10,000", small.seconds, note),
                Figure(name, large.megabytes, "MB", "10,000", small.megabytes, note),
            ]
    return figures


if __name__ == "__main__":
    show(run())
