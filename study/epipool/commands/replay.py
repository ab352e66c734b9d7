"""Live through a study with real phones, day by day, and print what `fit` prints.

Each person gets a Phone at its default settings. Phones hear each other's broadcasts, pair where
the study says that people know each other, and sync once a day with a local server, which
publishes a round each day.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from epipool.commands._study import add_study_options, check_range, fit_options, run_study
from epipool.records import Study

if TYPE_CHECKING:
    from epipool.fitting.fit import Fit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="a workbook or a study folder, with contacts")
    parser.add_argument(
        "--further-rounds",
        type=int,
        default=0,
        metavar="N",
        help="sync and refit this many more times after the last day, with no new evidence",
    )
    parser.add_argument(
        "--cells",
        type=int,
        default=0,
        metavar="N",
        help="divide the town into this many cells, between which a third of its people commute",
    )
    add_study_options(parser, "the service's")


def run(arguments: argparse.Namespace) -> int:
    check_range("--further-rounds", arguments.further_rounds, 0)
    check_range("--cells", arguments.cells, 0, 2**16)

    def learn(study: Study) -> "Fit":
        from epipool.replay.replay import replay_study
        from epipool_models.families.model import DEFAULT_THRESHOLD

        options = fit_options(arguments, DEFAULT_THRESHOLD)
        return replay_study(
            study,
            options,
            arguments.further_rounds,
            say=lambda line: print(line, file=sys.stderr),
            cells=arguments.cells,
        )

    return run_study(arguments, learn)
