"""A private pool against a clear one: as it is, with phones that stop, and with noise."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epipool.fitting.fit import FitOptions, fit_study, make_phones, model_for, settings_for
from epipool.fitting.rounds import MAX_ROUNDS
from epipool.records import Study
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool.tables import read_study
from epipool_server.refit import Refitter
from epipool_server.refit.convergence import CONVERGED
from epipool_server.refit.effort import DRAFT
from epipool_server.settings import Settings
from validation.results import Results, table
from validation.snapshots import Epochs
from validation.towns import TOWNS

TOWN = TOWNS["default"].scaled(4000 / 9000)
TOWN_SEED, _LIST_SEEDS, _CASES = 701, range(2000, 2100), 5000
_KEYS = [f"incubation.{name}" for name in ("mean", "median", "sd", "p95")]
_CLEAR, _PRIVATE = FitOptions(exact=False), FitOptions(private=True)
_NOISY = replace(_PRIVATE, epsilon=6.53, delta=1e-6)
_STOPPING, _RELEASES = 0.2, Settings().releases

Report = dict[str, Any]


def epochs_of(study: Study, options: FitOptions, refitter: Refitter) -> Epochs:
    """With the settings that `fit` would use."""
    model = model_for(study, options)
    settings = settings_for(study, model, options) if options.private else None
    return Epochs(model, make_phones(study, model.layout, options, 0), settings, refitter)


def after(epochs: Epochs, rounds: int) -> Report:
    for _ in range(rounds - 1):
        epochs.run(DRAFT)
    return dict(epochs.run().report)


def _converged(epochs: Epochs) -> Report:
    """A move from a round that is still on its way would not be the stopping's doing."""
    for _ in range(MAX_ROUNDS):
        if epochs.run(DRAFT).report["diagnostics"]["distance"] <= CONVERGED:
            break
    return dict(epochs.run().report)


def _studies() -> dict[str, Callable[[], Study]]:
    found = {"town": lambda: TOWN.outbreak(TOWN_SEED).study}
    if folder := os.environ.get("EPIPOOL_DATA"):
        found = {"Lauer": partial(read_study, Path(folder, "lauer/cases.csv")), **found}
    return found


def _fitted(study: Callable[[], Study], options: FitOptions, refitter: Refitter) -> Report:
    result = fit_study(study(), options, refitter).result
    return {**result.publication.report, "diagnostics": result.diagnostics}


def _stopping(study: Study, refitter: Refitter) -> dict[str, Report]:
    epochs, chance = epochs_of(study, _PRIVATE, refitter), np.random.default_rng(0)
    found, people = {"none": _converged(epochs)}, len(study.people.ids)
    odds: dict[str, Any] = {"at random": np.ones(people)}
    if study.contacts is not None:
        odds["the ill twice as often"] = 2.0 - np.isnan(study.people.onset).all(axis=1)
    for name, own in odds.items():
        epochs.sending = (chance.random(people) > _STOPPING * own / own.mean()).__getitem__
        found[name] = _converged(epochs)
    return found


def _compared(name: str, found: Report, base: Report) -> list[str]:
    pairs = {
        key: (found["summary"][key], row)
        for key, row in base["summary"].items()
        if not row["prior_only"]
    }
    gaps = {key: abs(a["mean"] - b["mean"]) / b["sd"] for key, (a, b) in pairs.items()}
    widths, worst = [a["sd"] / b["sd"] for a, b in pairs.values()], max(gaps, key=gaps.__getitem__)
    return [
        name,
        f"{base['evidence']['infections']:,.0f}",
        f"{gaps['incubation.median']:.2f}",
        f"{gaps[worst]:.2f} (`{worst}`)",
        f"{min(widths):.2f} to {max(widths):.2f}",
        " and ".join("yes" if each["diagnostics"]["settled"] else "no" for each in (found, base)),
    ]


_HEADER = ["", "infections", "median moved, SD", "largest move, SD", "ratio of SDs", "settled"]


def report(results: Results, refitter: Refitter) -> str:
    rows = []
    for name, study in _studies().items():
        private, clear = (
            results.get(f"{kind} {name}", partial(_fitted, study, options, refitter))
            for kind, options in (("private", _PRIVATE), ("clear", _CLEAR))
        )
        rows.append(_compared(f"{name}: private against clear", private, clear))
    return table(_HEADER, rows)


def stopping_report(results: Results, refitter: Refitter) -> str:
    rows = []
    for name, study in _studies().items():
        found = results.get(f"stopping {name}", partial(_stopping, study(), refitter))
        base = found.pop("none")
        rows += [_compared(f"{name}: a fifth stop, {who}", found[who], base) for who in found]
    return table(_HEADER, rows)


def _noisy_list(seed: int, refitter: Refitter) -> dict[str, Any]:
    outbreak = simulate_cases(Disease(), CaseList(_CASES), np.random.default_rng(seed))
    start = partial(epochs_of, outbreak.study, refitter=refitter)
    found = {"clear": after(start(_CLEAR), 4), "epsilon 6.53": after(start(_NOISY), _RELEASES)}
    if seed % 2 == 0:
        epochs, order = start(_NOISY), np.random.default_rng(seed).permutation(_CASES)
        for to_come in range(_RELEASES - 1, 0, -1):
            epochs.sending = (order < _CASES / 1.5**to_come).__getitem__
            epochs.run(DRAFT)
        epochs.sending = lambda _: True
        found["the same, as cases grow by half each epoch"] = after(epochs, 1)
    return {
        name: {
            "settled": own["diagnostics"]["settled"],
            "covers": [
                own["summary"][key]["lower"] <= outbreak.truth[key] <= own["summary"][key]["upper"]
                for key in _KEYS
            ],
            "widths": [
                own["summary"][key]["upper"] - own["summary"][key]["lower"] for key in _KEYS
            ],
        }
        for name, own in found.items()
    }


def noise_report(results: Results, refitter: Refitter) -> str:
    lists = [results.get(f"noise {n}", partial(_noisy_list, n, refitter)) for n in _LIST_SEEDS]
    rows = []
    for name in lists[0]:
        own = [each for each in lists if name in each]
        covers = np.mean([each[name]["covers"] for each in own], axis=0)
        widths = np.mean([np.divide(e[name]["widths"], e["clear"]["widths"]) for e in own], axis=0)
        cells = [f"{cover:.0%}, {width:.2f}" for cover, width in zip(covers, widths, strict=True)]
        rows.append([name, len(own), *cells, sum(each[name]["settled"] for each in own)])
    return table(["coverage, width", "lists", *(f"`{key}`" for key in _KEYS), "settled"], rows)
