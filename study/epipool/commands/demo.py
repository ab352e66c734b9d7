"""Watch a simulated town of phones learn a disease through a real server."""

import argparse
import json
import sys

from epipool.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--exit", action="store_true", help="stop the server when the town is done")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the town and the sampler (0)"
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.seed < 0:
        raise InputError(f"--seed is {arguments.seed}; it cannot be negative")

    import numpy as np

    from epipool.fitting import output
    from epipool.fitting.document import as_json
    from epipool.fitting.fit import STUDY_SETTINGS, FitOptions, fit_through
    from epipool.fitting.grid import choose_layout
    from epipool.fitting.start import with_start
    from epipool.simulation import Disease, Habits, Screening, Town, simulate_outbreak
    from epipool_models.families.model import Model
    from epipool_server.local import LocalService
    from epipool_server.refit import Refitter

    disease = Disease(
        incubation_mean=4.0,
        shedding_amount=0.4,
        seeding=0.02,
        false_onset_rate=0.002,
        false_onset_spread=0.2,
    )
    habits = Habits(logged_onsets=0.7, logged_negatives=0.6)
    town = Town(people=500, days=28, screening=Screening(0.1, delay=0, longer=2), habits=habits)
    outbreak = simulate_outbreak(disease, town, np.random.default_rng(arguments.seed))
    # Wrong on purpose: a slower, less infectious disease with a poorer test.
    priors = {
        "incubation.mean": (3.5, 16.0),
        "shedding.amount": (0.02, 0.5),
        "sensitivity.pcr.level": (0.15, 0.92),
    }
    study, refitter = outbreak.study, Refitter()
    model = with_start(Model(choose_layout(study), priors=priors), study)
    with LocalService(model, STUDY_SETTINGS, refitter=refitter) as service:
        print(f"{town.people} phones, {town.days} days, server at {service.url}", file=sys.stderr)
        print("The first run compiles for about a minute.", file=sys.stderr)
        options = FitOptions(seed=arguments.seed)
        fit = fit_through(service, refitter, study, options, output.show_progress)
        document = as_json(study, fit) | {"truth": outbreak.truth}
        if arguments.json:
            print(json.dumps(document), flush=True)
        else:
            print(output.as_text(document))
        if not arguments.exit:
            sys.stdout.flush()
            print(f"\nThe dashboard is at {service.url}/ until Ctrl-C.", file=sys.stderr)
            service.work()
