"""Published data sets beside their published figures, and the Lauer cases beside the reference."""

import csv
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from epipool.fitting.document import as_json
from epipool.fitting.fit import FitOptions, fit_study, fit_through
from epipool.fitting.grid import choose_layout
from epipool.tables import read_study
from epipool_models.families.model import Model
from epipool_server.local import LocalService
from epipool_server.refit import Refitter
from validation.centralised import centralised_fit
from validation.results import Results, auc_among_the_silent, interval, table

# The incubation period that Hellewell et al. fix, with the uncertainty of Lauer et al.
_KNOWN_INCUBATION = Model(priors={"incubation.mean": (4.8, 6.3), "incubation.cv": (0.3, 0.58)})
_SWABS = {4: "0.79 (0.56-0.89)", 10: "0.52 (0.39-0.66)", 20: "0.10 (0.05-0.17)"}
_FIGURES = [
    ("influenza-a", "incubation.median", "1.46 (1.35-1.57)"),
    ("influenza-a", "incubation.p95", "2.94"),
    ("mpox", "incubation.mean", "9.0 (6.6-10.9)"),
    ("uk-households", "generation_time.mean", "4.2 (3.3-5.3) or 5.9 (5.2-7.0)"),
    ("covasim-town", "incubation.mean", "5.6"),
    ("covasim-town", "incubation.sd", "1.8"),
    ("covasim-town", "asymptomatic_share", "0.30"),
    ("covasim-town", "sensitivity.pcr.peak", "0.8"),
]


def data_folder() -> Path | None:
    folder = os.environ.get("EPIPOOL_DATA")
    return Path(folder) if folder and Path(folder).is_dir() else None


def run_script(name: str, *arguments: Path) -> None:
    script = Path(__file__).parents[1] / "scripts" / name
    subprocess.run([sys.executable, script, *arguments], check=True, stdout=sys.stderr)


def fit_data(
    data: Path, name: str, refitter: Refitter, model: Model | None = None
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        path = data / name
        if name == "uk-households":
            path = Path(scratch) / name
            run_script("convert_uk_households.py", data / name / "Supplementary_Data.xlsx", path)
        study = read_study(path)
    truth = data / f"{name}.truth.csv"
    fit = fit_study(study, FitOptions(model or Model(), risks=truth.exists()), refitter)
    document = as_json(study, fit)
    if fit.risks is not None:
        with truth.open() as file:
            exposed = {row["id"]: bool(row["exposure"]) for row in csv.DictReader(file)}
        infected = np.array([exposed[person] for person in study.people.ids])
        document["auc"] = auc_among_the_silent(study, fit.risks, infected)
    return document


def lauer(data: Path, refitter: Refitter) -> list[list[str]]:
    study = read_study(data / "lauer" / "cases.csv")
    comparison = fit_study(study, FitOptions(compare=True, exact=False), refitter).comparison
    references = {family: centralised_fit(study, family) for family in comparison}
    baseline = comparison["lognormal"].publication.report["evidence"]["log_evidence"]
    model, rows = Model(choose_layout(study), damping=1.0), []
    with LocalService(model, refitter=refitter) as service:
        fit_through(service, refitter, study, FitOptions(exact=False))
        for family, result in comparison.items():
            service.set_model(model.with_family("incubation", family))
            swapped, reference = service.run_round(0).publication, references[family]
            assert swapped is not None
            summary = result.posterior.summary()
            mean_error, sd_error = reference.errors(summary)
            evidence = result.publication.report["evidence"]["log_evidence"] - baseline
            exact = reference.log_evidence - references["lognormal"].log_evidence
            rows.append(
                [
                    family,
                    *(interval(summary[f"incubation.{name}"]) for name in ("median", "p95")),
                    f"{mean_error:.2f}",
                    f"{sd_error:.0%}",
                    f"{reference.errors(swapped.report['summary'])[0]:.2f}",
                    f"{evidence:.2f} ({exact:.2f})",
                ]
            )
    return rows


def report(results: Results, refitter: Refitter) -> str:
    if (data := data_folder()) is None:
        return "Skipped: set EPIPOOL_DATA to the folder of published data sets.\n"

    def fitted(name: str, label: str = "", model: Model | None = None) -> Any:
        return results.get(name + label, partial(fit_data, data, name, refitter, model))

    def settled(document: dict[str, Any]) -> str:
        return "yes" if document["diagnostics"]["settled"] else "no"

    header = ["family", "median", "95th percentile", "error, SDs", "error in SD"]
    header += ["error after a swap, SDs", "log evidence (centralised)"]
    cases = table(header, results.get("lauer", partial(lauer, data, refitter)))
    rows = [
        [name, f"`{key}`", interval(fitted(name)["summary"][key]), figure, settled(fitted(name))]
        for name, key, figure in _FIGURES
    ]
    town = fitted("covasim-town")
    rows.append(
        ["covasim-town", "AUC among the silent", f"{town['auc']:.3f}", "0.68", settled(town)]
    )
    for label, model in (("", None), (", incubation given", _KNOWN_INCUBATION)):
        document = fitted("hellewell", label, model)
        curve = document["curves"]["sensitivity.pcr.since_exposure"]
        for day, figure in _SWABS.items():
            row = {name: values[curve["day"].index(day)] for name, values in curve.items()}
            rows.append(
                [
                    f"hellewell{label}",
                    f"positive on day {day}",
                    interval(row),
                    figure,
                    settled(document),
                ]
            )
    return (
        cases + "\n" + table(["data", "quantity", "epipool", "published or true", "settled"], rows)
    )
