"""What `fit` and `replay` share: their options, reading the study, and writing the result."""

import argparse
import json
import os
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epipool.errors import InputError
from epipool.records import Study
from epipool.tables import read_study
from epipool.tables.options import add_read_options, read_options

if TYPE_CHECKING:
    from epipool.fitting.fit import Fit, FitOptions


def _prior(text: str) -> tuple[str, Any]:
    try:
        if named := re.fullmatch(r"(.+?)=\s*(?:pm\.)?(\w+)(?:\.dist)?\((.*)\)", text):
            pairs = (each.split("=") for each in named[3].split(",") if each.strip())
            return named[1], {"distribution": named[2]} | {k.strip(): float(v) for k, v in pairs}
        name, _, interval = text.rpartition("=")
        ends = [float(end) for end in interval.split(":", 1)]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=LOW:HIGH, NAME=VALUE or like NAME=Gamma(mu=5,sigma=1)"
        ) from None
    return name, (ends[0], ends[-1])


def add_study_options(parser: argparse.ArgumentParser, default_threshold: str) -> None:
    add = parser.add_argument
    add(
        "--incubation",
        metavar="NAME",
        help="lognormal (default), gamma, weibull, one of PyMC's such as Wald, or FILE.py:NAME",
    )
    add("--model", type=Path, metavar="FILE", help="a model file with families and priors")
    add(
        "--prior",
        action="append",
        default=[],
        type=_prior,
        metavar="NAME=LOW:HIGH",
        help="a parameter's 95%% prior interval, as in incubation.mean=5:6.2; or one number to fix "
        "it; or a PyMC distribution, as in 'incubation.mean=Gamma(mu=5,sigma=1)'",
    )
    add(
        "--reporting",
        choices=["self", "complete"],
        help="whether people logged what they chose, or a protocol recorded all onsets and results "
        "(default: self if the study has strangers' contacts and no index cases)",
    )
    add("--json", action="store_true", help="print JSON")
    add("--out", type=Path, metavar="DIR", help="write posterior.nc and report.html here")
    add("--risks", type=Path, metavar="FILE", help="write each person's chance of infection as CSV")
    add("--seed", type=int, default=0, metavar="N", help="of the sampler (0)")
    add(
        "--threshold",
        type=float,
        metavar="NATS",
        help=f"publish only keys with this much news (default: the model file's, or else "
        f"{default_threshold})",
    )
    add("--private", action="store_true", help="pool through two aggregators, as a private pool")
    add_read_options(parser)


def check_range(flag: str, value: float, lowest: float, highest: float = float("inf")) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{flag} is {value}; it must be from {lowest} to {highest}")


def _check(arguments: argparse.Namespace) -> None:
    """Everything that could fail after minutes of work fails now instead."""
    check_range("--seed", arguments.seed, 0, 2**63 - 1)
    check_range("--threshold", arguments.threshold or 0, 0)
    if arguments.out:
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{arguments.out}: cannot make this folder: {error.strerror}"
            ) from None
    if (risks := arguments.risks) and (risks.is_dir() or not os.access(risks.parent, os.W_OK)):
        raise InputError(f"{risks}: cannot write a file there")


def fit_options(arguments: argparse.Namespace, default_threshold: float) -> "FitOptions":
    from epipool.fitting.options import options_for_model

    options = options_for_model(
        arguments.model,
        arguments.incubation,
        dict(arguments.prior),
        arguments.threshold,
        default_threshold,
        arguments.reporting,
    )
    return replace(
        options, risks=bool(arguments.risks), seed=arguments.seed, private=arguments.private
    )


def run_study(arguments: argparse.Namespace, learn: Callable[[Study], "Fit"]) -> int:
    _check(arguments)
    study = read_study(arguments.study, read_options(arguments))
    for line in (
        *study.readings,
        *(f"Left out {r.file}, row {r.row}: {r.reason}" for r in study.skipped),
    ):
        print(line, file=sys.stderr)

    from epipool.fitting import output
    from epipool.fitting.document import as_json
    from epipool.fitting.rounds import FitFailed
    from epipool_models.families.registry import ModelError

    try:
        fit = learn(study)
    except ModelError as error:
        raise InputError(str(error)) from None
    except FitFailed as error:
        print(f"epipool: {error}", file=sys.stderr)
        return 1
    document = as_json(study, fit)
    print(*document["readings"][len(study.readings) :], sep="\n", file=sys.stderr)
    if arguments.json:
        print(json.dumps(document))
        for line in document["corrections"]:
            print(line, file=sys.stderr)
        for line in output.warnings_of(document):
            print(f"warning: {line}", file=sys.stderr)
    else:
        print(output.as_text(document))
    if fit.risks is not None:
        output.write_risks(arguments.risks, study.people.ids, fit.risks)
    if arguments.out:
        from epipool.fitting.files import write_files

        write_files(arguments.out, fit, document)
    return 0
