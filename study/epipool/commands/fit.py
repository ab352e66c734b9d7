"""Learn a disease from a study's files.

Each person gets a phone. Their messages are pooled and refitted, round after round, until the
posterior settles.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from epipool.commands._study import add_study_options, check_range, fit_options, run_study
from epipool.errors import InputError
from epipool.records import Study

if TYPE_CHECKING:
    from epipool.fitting.fit import Fit


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", type=Path, help="a table of cases, a workbook or a study folder")
    add("--compare", action="store_true", help="also fit the other built-in incubation families")
    add(
        "--growth-rate",
        type=float,
        default=0.0,
        metavar="R",
        help="daily growth of exposures, for a list of cases or pairs",
    )
    add(
        "--found-by",
        choices=["exposure", "onset"],
        default="exposure",
        help="how cases came to be listed; with a growth rate, onset corrects their delays",
    )
    add("--by", metavar="COLUMN", help="also fit each value of this column, and compare them")
    add(
        "--covariate",
        action="append",
        default=[],
        metavar="COLUMN",
        help="also estimate this column's effect on the incubation period; may be repeated",
    )
    add(
        "--every",
        type=int,
        metavar="DAYS",
        help="also estimate each period of this many days, and say what changed",
    )
    add(
        "--match-repeats",
        action="store_true",
        help="treat people who meet on three days or more as known pairs",
    )
    add(
        "--epsilon",
        type=float,
        default=0.0,
        metavar="E",
        help="with --private, add noise for this privacy budget",
    )
    add("--delta", type=float, default=1e-6, metavar="D", help="the delta that goes with --epsilon")
    add("--max-rounds", type=int, default=40, metavar="N", help="give up after this many (40)")
    add("--served", action="store_true", help="pool through a real local server, with Redis")
    add_study_options(parser, "all keys")


def run(arguments: argparse.Namespace) -> int:
    check_range("--growth-rate", arguments.growth_rate, -2, 2)
    check_range("--max-rounds", arguments.max_rounds, 1)

    if arguments.every is not None:
        check_range("--every", arguments.every, 1)
        if arguments.private:
            raise InputError("a private pool has one period, so --every cannot go with --private")
    if arguments.epsilon:
        check_range("--epsilon", arguments.epsilon, 0.01, 100)
        check_range("--delta", arguments.delta, 1e-15, 0.01)
        if not arguments.private:
            raise InputError("--epsilon needs --private")

    def learn(study: Study) -> "Fit":
        from epipool.fitting.fit import fit_study
        from epipool.fitting.output import show_progress

        options = replace(
            fit_options(arguments, default_threshold=0.0),
            compare=arguments.compare,
            growth_rate=arguments.growth_rate,
            found_by=arguments.found_by,
            epsilon=arguments.epsilon,
            delta=arguments.delta,
            match_repeats=arguments.match_repeats,
            max_rounds=arguments.max_rounds,
            every=arguments.every or 0,
            served=arguments.served,
        )
        return fit_study(study, options, progress=show_progress)

    return run_study(arguments, learn)
