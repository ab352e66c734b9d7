"""Write a simulated study, with the true value of each summary key beside it.

By default a town of 2,000 people in households is followed for 40 days of a COVID-like disease.
With --cases, a line list is written instead, and with --pairs a table of transmission pairs.
Defaults are in brackets, and docs/simulation.md describes the disease.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epipool.errors import InputError
from epipool.tables.options import add_read_options, read_options

if TYPE_CHECKING:
    from epipool.simulation import Assay, ContactTable, Disease, Screening, Town

# Setting -> (type, help). A flag that is not given leaves the simulator's own default.
_DISEASE = {
    "incubation": (str, "lognormal, gamma or weibull (lognormal)"),
    "incubation_mean": (float, "the mean incubation period, in days (5.5)"),
    "incubation_cv": (float, "the SD over the mean (0.45)"),
    "shedding_amount": (float, "the hazard's sum over all days, for a contact of weight 1 (0.22)"),
    "weight_exponent": (float, "the hazard goes as this power of a meeting's weight (1)"),
    "asymptomatic_share": (float, "the share of the infected with no symptoms (0.3)"),
    "asymptomatic_ratio": (float, "an asymptomatic person's hazard over a symptomatic one's (0.5)"),
    "top_fifth_share": (float, "of transmission, by a fifth of people; 0.2 if all alike (0.5)"),
    "background_rate": (float, "the daily chance of exposure from outside (0.0005)"),
    "seeding": (float, "a further chance of exposure on the first day (0.01)"),
    "earlier_rate": (float, "the daily chance of exposure in the week before the first day (0)"),
    "false_onset_rate": (
        float,
        "the daily chance of another illness, caught outside the home (0.0002)",
    ),
    "false_onset_spread": (float, "the chance that it passes to each housemate (0)"),
}
_HABITS = {
    "logged_onsets": (float, "the chance that an onset of any illness is logged (1)"),
    "logged_negatives": (float, "the chance that a negative result is entered (1)"),
    "stop_testing": (float, "the share of people who take no test after a positive (0)"),
}
_NETWORK = {
    "people": (int, "in the town, with the app or without (2000)"),
    "household_weight": (float, "the weight of a day with a housemate (3)"),
    "workplace_size": (int, "colleagues, who all meet each weekday (0)"),
    "working_share": (float, "the share of people who have a workplace (0.6)"),
    "workplace_weight": (float, "the weight of a day with a colleague (1)"),
    "strangers": (float, "a person's mean number a day (4)"),
    "stranger_spread": (float, "the SD of the log of their weights (0)"),
}
_CASES = {
    "cases": (int, "write a line list of this many cases, not a town"),
    "longest_window": (
        int,
        "exposure windows are from 1 to this many days long (7, or 4 for pairs)",
    ),
    "growth_rate": (float, "the daily growth of exposures (0)"),
}
_TOWN_ONLY = (*_NETWORK, *_HABITS, "household_sizes", "contacts", "uptake", "test", "screening")


def _add(group: argparse._ArgumentGroup, settings: dict[str, tuple[Any, str]]) -> None:
    for name, (kind, meaning) in settings.items():
        metavar = {int: "N", float: "X", str: "NAME"}[kind]
        group.add_argument(_flag(name), type=kind, metavar=metavar, help=meaning)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="new, empty or simulated before")
    parser.add_argument("--days", type=int, metavar="N", help="how long the study runs (40)")
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the random numbers (0)"
    )

    town = parser.add_argument_group("the town")
    _add(town, _NETWORK)
    town.add_argument(
        "--household-sizes",
        metavar="SHARES",
        help="the shares of households of 1, 2, ... people; 1 for none "
        "(0.28,0.35,0.16,0.14,0.05,0.02)",
    )
    town.add_argument(
        "--contacts",
        type=Path,
        metavar="FILE",
        help="run on this contacts table, repeated to fill the days, in place of all the above",
    )
    _add(town, {"uptake": (float, "the share of people who have the app and so are recorded (1)")})
    town.add_argument(
        "--screening",
        action="append",
        metavar="[KIND=]RATE[,AFTER_ONSET[,DELAY[,LONGER]]]",
        help="the daily chance of a test, the chance of one after symptoms begin, the days until "
        "that one, and up to how many more; may be repeated (0.03,0.8,1,0)",
    )
    _add(parser.add_argument_group("what people log"), _HABITS)

    disease = parser.add_argument_group("the disease")
    _add(disease, _DISEASE)
    disease.add_argument(
        "--shedding",
        metavar="START,DURATION,RISE,FALL",
        help="in days from onset; write it with = (--shedding=-2.5,5.5,0.8,1.3)",
    )
    disease.add_argument(
        "--test",
        action="append",
        metavar="KIND[=LEVEL,START,DURATION,RISE,FALL,SPECIFICITY]",
        help="pcr (the default), antigen, antibody, or a kind of your own; may be repeated",
    )

    disease.add_argument(
        "--change",
        metavar="DAY:NAME=VALUE[,...]",
        help="from that day on the disease has these settings, as in 35:incubation-mean=3.3",
    )

    cases = parser.add_argument_group("a line list")
    _add(cases, _CASES)
    _add(cases, {"pairs": (int, "write this many transmission pairs, not a town")})
    cases.add_argument(
        "--no-cut-off",
        action="store_true",
        default=None,
        help="wait for every onset, where by default the list ends with the last day",
    )
    add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    _check_flags(arguments)

    import numpy as np

    from epipool.simulation import CaseList, simulate_cases, simulate_outbreak, write_outbreak
    from epipool.simulation.files import check_destination
    from epipool.simulation.pairs import PairList, simulate_pairs

    check_destination(arguments.folder)
    disease = _disease(arguments)
    rng = np.random.default_rng(arguments.seed)
    if arguments.pairs is not None:
        pair_list = PairList(**_given(arguments, "pairs", "longest_window"))
        outbreak = simulate_pairs(disease, pair_list, rng)
    elif arguments.cases is None:
        outbreak = simulate_outbreak(disease, _town(arguments, disease), rng)
    else:
        case_list = CaseList(**_given(arguments, *_CASES, "days"), cut_off=not arguments.no_cut_off)
        outbreak = simulate_cases(disease, case_list, rng)
    write_outbreak(outbreak, arguments.folder)

    study = outbreak.study
    held = f"{len(study.people.ids):,} {'pairs' if arguments.pairs else 'cases'}"
    if study.contacts:
        held = (
            f"{len(study.people.ids):,} people ({np.isfinite(outbreak.exposure_day).mean():.0%} "
            f"infected), {np.isfinite(study.people.onset[:, 0]).sum():,} onsets, "
            f"{len(study.tests.time):,} tests and {len(study.contacts.time):,} contacts"
        )
    print(f"Wrote {held} to {arguments.folder}, with the truth in truth.json")


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _check_flags(arguments: argparse.Namespace) -> None:
    if arguments.seed < 0:
        raise InputError(f"--seed is {arguments.seed}; it must be at least 0")
    if arguments.pairs is not None:
        unused = _given(
            arguments, *_TOWN_ONLY, "cases", "growth_rate", "no_cut_off", "days", "change"
        )
        why = "has no effect with --pairs"
    elif arguments.cases is not None:
        unused, why = _given(arguments, *_TOWN_ONLY), "has no effect with --cases"
    elif unused := _given(arguments, *_CASES, "no_cut_off"):
        why = "needs --cases"
    elif arguments.contacts:
        unused, why = _given(arguments, *_NETWORK, "household_sizes"), "conflicts with --contacts"
    if unused:
        raise InputError(f"{_flag(next(iter(unused)))} {why}")


def _numbers(flag: str, text: str, fewest: int, most: int) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if not fewest <= len(numbers) <= most:
        count = f"{fewest} to {most}" if fewest < most else most
        raise InputError(f"{flag} takes {count} numbers separated by commas, not {text!r}")
    return numbers


def _disease(arguments: argparse.Namespace) -> "Disease":
    from epipool.simulation import Disease, Plateau

    settings = _given(arguments, *_DISEASE)
    if arguments.shedding is not None:
        settings["shedding"] = Plateau(*_numbers("--shedding", arguments.shedding, 4, 4))
    if arguments.test:
        settings["tests"] = tuple(map(_assay, arguments.test))
    disease = Disease(**settings)
    if arguments.change is None:
        return disease
    day, _, changes = arguments.change.partition(":")
    try:
        pairs = (each.strip().split("=") for each in changes.split(","))
        later = {name.replace("-", "_"): value for name, value in pairs}
        later = {name: _DISEASE[name][0](value) for name, value in later.items()}
        first = int(day)
    except (KeyError, ValueError):
        first = -1
    if first < 0:
        raise InputError(
            f"--change {arguments.change!r} is not like 35:incubation-mean=3.3; the names are "
            + ", ".join(_flag(name)[2:] for name in _DISEASE)
        )
    return replace(disease, change=(first, replace(disease, **later)))


def _assay(text: str) -> "Assay":
    from epipool.simulation import ANTIBODY, ANTIGEN, PCR, Assay, Plateau

    kind, equals, numbers = text.lower().partition("=")
    if equals:
        level, *shape, specificity = _numbers(f"--test {kind}=", numbers, 6, 6)
        return Assay(kind, level, Plateau(*shape), specificity)
    for assay in (PCR, ANTIGEN, ANTIBODY):
        if assay.kind == kind:
            return assay
    raise InputError(
        f"--test {text!r} is not pcr, antigen or antibody; "
        "describe it as KIND=LEVEL,START,DURATION,RISE,FALL,SPECIFICITY"
    )


def _town(arguments: argparse.Namespace, disease: "Disease") -> "Town":
    from epipool.simulation import Habits, Town

    settings = _given(arguments, *_NETWORK, "days", "uptake")
    if (sizes := arguments.household_sizes) is not None:
        settings["household_sizes"] = tuple(_numbers("--household-sizes", sizes, 1, 50))
    if arguments.contacts:
        settings["contact_table"] = _contact_table(arguments)
    settings["habits"] = Habits(**_given(arguments, *_HABITS))
    return Town(**settings, screening=_screening(arguments.screening or [], disease))


def _screening(flags: list[str], disease: "Disease") -> "dict[str, Screening]":
    from epipool.simulation import Screening

    screening = {assay.kind: Screening() for assay in disease.tests}
    for text in sorted(flags, key=lambda flag: "=" in flag):
        kind, _, numbers = text.lower().rpartition("=")
        names = ("daily_rate", "after_onset", "delay", "longer")
        values = _numbers("--screening", numbers, 1, 4)
        changes: dict[str, Any] = dict(zip(names, values, strict=False))
        for name in [kind] if kind else list(screening):
            screening[name] = replace(screening.get(name, Screening()), **changes)
    return screening


def _contact_table(arguments: argparse.Namespace) -> "ContactTable":
    from epipool.simulation import ContactTable
    from epipool.tables.assemble import read_contact_table

    ids, contacts, skipped = read_contact_table(arguments.contacts, read_options(arguments))
    for row in skipped:
        print(f"Left out {row.file}, row {row.row}: {row.reason}", file=sys.stderr)
    return ContactTable(ids, contacts)
