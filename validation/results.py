"""Keeping each fit's result, so that a long study can be stopped, resumed or shared among cores."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from epipool.records import Study
from epipool_models.curves import Floats


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, name: str, work: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.json"
        if not path.exists():
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(work()))
            partial.replace(path)
        return json.loads(path.read_text())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def interval(row: dict[str, Any]) -> str:
    return "{mean:.3g} ({lower:.3g}-{upper:.3g})".format(**row)


def auc_among_the_silent(study: Study, risks: Floats, infected: Any) -> float:
    """Among people with no onset and no positive test: how well the risks rank the infected."""
    silent = np.asarray(np.isnan(study.people.onset).all(axis=1))
    silent[study.tests.person[study.tests.positive]] = False
    ill, well = risks[silent & infected], risks[silent & ~infected]
    return float(stats.mannwhitneyu(ill, well).statistic / len(ill) / len(well))
