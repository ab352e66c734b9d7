"""Learn a disease from a study's files.

Each person gets a phone, whose messages go through a private server's real routes, Redis and PyMC,
round after round until the posterior settles.
"""

import argparse
import json
import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from epipool.errors import InputError
from epipool.tables import read_study
from epipool.tables.options import add_read_options, read_options

if TYPE_CHECKING:
    from epipool.fitting.fit import FitOptions


def _prior(text: str) -> tuple[str, tuple[float, float]]:
    name, _, interval = text.rpartition("=")
    try:
        ends = [float(end) for end in interval.split(":", 1)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH or NAME=VALUE") from None
    return name, (ends[0], ends[-1])


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", type=Path, help="a table of cases, a workbook or a study folder")
    add("--incubation", metavar="NAME", help="lognormal (default), gamma, weibull or FILE.py:NAME")
    add("--model", type=Path, metavar="FILE", help="a model file with families and priors")
    add(
        "--prior",
        action="append",
        default=[],
        type=_prior,
        metavar="NAME=LOW:HIGH",
        help="a parameter's 95%% prior interval, or one number to fix it: incubation.mean=5:6.2",
    )
    add("--compare", action="store_true", help="also fit the other built-in incubation families")
    add("--json", action="store_true", help="print JSON")
    add("--out", type=Path, metavar="DIR", help="write posterior.nc and report.html here")
    add("--risks", type=Path, metavar="FILE", help="write each person's chance of infection as CSV")
    add("--seed", type=int, default=0, metavar="N")
    add(
        "--growth-rate",
        type=float,
        default=0.0,
        metavar="R",
        help="daily growth of exposures, for a list of cases",
    )
    add(
        "--match-repeats",
        action="store_true",
        help="treat people who meet on three days or more as known pairs",
    )
    add(
        "--threshold",
        type=float,
        default=0.0,
        metavar="NATS",
        help="publish only keys with this much news (default: all keys)",
    )
    add("--max-rounds", type=int, default=20, metavar="N")
    add_read_options(parser)


def _check(arguments: argparse.Namespace) -> None:
    """Everything that could fail after minutes of work fails now instead."""
    for flag, value, lowest, highest in (
        ("--seed", arguments.seed, 0, 2**63 - 1),
        ("--growth-rate", arguments.growth_rate, -2, 2),
        ("--threshold", arguments.threshold, 0, math.inf),
        ("--max-rounds", arguments.max_rounds, 1, math.inf),
    ):
        if not lowest <= value <= highest:
            raise InputError(f"{flag} is {value}; it must be from {lowest} to {highest}")
    if arguments.out:
        try:
            arguments.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{arguments.out}: cannot make this folder: {error.strerror}"
            ) from None
    if (risks := arguments.risks) and (risks.is_dir() or not os.access(risks.parent, os.W_OK)):
        raise InputError(f"{risks}: cannot write a file there")


def _options(arguments: argparse.Namespace) -> "FitOptions":
    from epipool.fitting.fit import FitOptions
    from epipool.fitting.populations import Habits
    from epipool_models.families.model import DEFAULT_TEST_SPAN, Model
    from epipool_models.quadratic.layout import Layout

    model = Model()
    if arguments.model:
        from epipool_models.families.model_file import read_model

        model = read_model(arguments.model)
    if arguments.incubation:
        model = model.with_family("incubation", arguments.incubation)
    model = replace(model, priors={**model.priors, **dict(arguments.prior)})
    spans = {span for _, span in model.layout.tests} - {DEFAULT_TEST_SPAN}
    return FitOptions(
        model,
        keep_layout=bool(spans) or replace(model.layout, tests=()) != Layout(),
        compare=arguments.compare,
        risks=bool(arguments.risks),
        growth_rate=arguments.growth_rate,
        match_repeats=arguments.match_repeats,
        habits=Habits(threshold=arguments.threshold),
        max_rounds=arguments.max_rounds,
        seed=arguments.seed,
    )


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    study = read_study(arguments.study, read_options(arguments))
    for line in (
        *study.readings,
        *(f"Left out {r.file}, row {r.row}: {r.reason}" for r in study.skipped),
    ):
        print(line, file=sys.stderr)

    from epipool.fitting import output
    from epipool.fitting.fit import fit_study
    from epipool.fitting.rounds import FitFailed
    from epipool_models.families.registry import ModelError

    try:
        fit = fit_study(
            study, _options(arguments), progress=output.progress_bars(len(study.people.ids))
        )
    except ModelError as error:
        raise InputError(str(error)) from None
    except FitFailed as error:
        print(f"epipool: {error}", file=sys.stderr)
        return 1
    document = output.as_json(study, fit)
    print(*document["readings"][len(study.readings) :], sep="\n", file=sys.stderr)
    if arguments.json:
        print(json.dumps(document))
        for cause in fit.result.causes:
            print(f"warning: not settled: {cause}", file=sys.stderr)
    else:
        output.print_tables(document)
    if fit.risks is not None:
        output.write_risks(arguments.risks, study.people.ids, fit.risks)
    if arguments.out:
        from epipool.fitting.files import write_files

        write_files(arguments.out, fit, document)
    return 0
