"""Keeping each fit's result, so that a long study can be stopped, resumed or shared among cores."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from epipool.records import Study
from epipool_models.curves import Floats

_SOURCES = [
    Path(__file__).parents[1] / name
    for name in ("models", "client", "param_server", "study", "validation")
]


class Results:
    """A result is used again only while the code that made it is unchanged."""

    def __init__(self, folder: Path, sources: Iterable[Path] = _SOURCES) -> None:
        digest = hashlib.sha256()
        for file in (file for source in sources for file in sorted(source.rglob("*.py"))):
            digest.update(file.read_bytes())
        self.folder, self._kept = folder, folder / digest.hexdigest()[:12]
        self._kept.mkdir(parents=True, exist_ok=True)

    def get(self, name: str, work: Callable[[], Any]) -> Any:
        path = self._kept / f"{name}.json"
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


def coverable(truth: dict[str, float]) -> dict[str, float]:
    """Ideal users log everything, and no interval for a share reaches 1."""
    return {key: x for key, x in truth.items() if not (key.startswith("logging.") and x == 1)}


def auc_among_the_silent(study: Study, risks: Floats, infected: Any) -> float:
    """Among people with no onset and no positive test: how well the risks rank the infected."""
    silent = np.asarray(np.isnan(study.people.onset).all(axis=1))
    silent[study.tests.person[study.tests.positive]] = False
    ill, well = risks[silent & infected], risks[silent & ~infected]
    return float(stats.mannwhitneyu(ill, well).statistic / len(ill) / len(well))
