"""Print the tables of docs/validation.md."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

from epipool_server.refit import Refitter
from validation import (
    adversity,
    bias,
    board,
    covariates,
    coverage,
    daily,
    groups,
    habits,
    misfit,
    national,
    pairs,
    private,
    published,
    replay,
    scores,
    settling,
    studies,
    threshold,
    towns,
    variants,
)
from validation.results import Results

STUDIES: dict[str, Callable[[Results, Refitter], str]] = {
    "published": published.report,
    "studies": studies.report,
    "covariates": covariates.report,
    "pairs": pairs.report,
    "settling": settling.report,
    "habits": habits.report,
    "drawn-habits": habits.drawn_report,
    "small-drawn-habits": partial(habits.drawn_report, size=habits.SMALL),
    "misfit": misfit.report,
    "coverage": coverage.report,
    "scores": scores.report,
    "curvature": scores.curvature_report,
    "towns": towns.report,
    "groups": groups.report,
    "threshold": threshold.report,
    "bias": bias.report,
    "national": national.report,
    "variants": variants.report,
    "daily": daily.report,
    "replay": replay.report,
    "replay-change": replay.change_report,
    "board": board.report,
    "private": private.report,
    "stopping": private.stopping_report,
    "noise": private.noise_report,
    "adversity": adversity.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"some of {', '.join(STUDIES)}; all by default")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("validation-results"),
        help="for the plots and each fit's result; a fit by the same code is not run again",
    )
    arguments = parser.parse_args()
    for unknown in set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study called {unknown}")
    results, refitter = Results(arguments.out), Refitter()
    for name in arguments.studies or STUDIES:
        print(f"## {name}\n\n{STUDIES[name](results, refitter)}", flush=True)


if __name__ == "__main__":
    main()
