"""The owner's symptoms and tests, and what is left of expired days, on the grid of days."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from epipool_client.beliefs.shared_curves import SharedCurves
from epipool_client.formats.payload import with_types
from epipool_client.inference.evidence import RAREST
from epipool_client.inference.generic_test import GENERIC
from epipool_client.inference.logs import LEAD_IN_DAYS, Integers, Log, TestResult
from epipool_client.log.state import (
    CheckIn,
    Entry,
    Memory,
    Onset,
    PastInfection,
    Records,
    Sighting,
    Test,
    TestAdvice,
)
from epipool_models.curves import Curves, Floats
from epipool_models.kinds import is_antibody, is_of_something_else, match_kind
from epipool_models.rules import Rules

CARRIED_TYPES = 4
# An infection that the owner vouches for is as sure as this many positives, or has these odds.
_CERTAIN_AFTER, _CERTAIN_ODDS = 3, 1e6

# A judgement: the chance of reporting one illness again a day later. It halves with each day more.
_REPEATED_NEXT_DAY = 0.05


@dataclass(frozen=True)
class InferenceContext:
    """The moment and place from which a phone looks at its records.

    elapsed: the share of today that has passed, and so has been watched for symptoms.
    background: the region's multiple of the rate of exposure from the environment.
    illness_days: a report of symptoms this soon after another may be of the same illness.
    longest_test: a test that stays positive for more days after onset cannot date an infection.
    second_chance: of being infected again while protected, as a share of the first time's.
    aliases: the operator's other names for each kind of test.
    opening_day: on which a study's pool opened, in the middle of an outbreak.
    """

    today: int
    elapsed: float = 1.0
    background: float = 1.0
    illness_days: int = 0
    longest_test: float = math.inf
    second_chance: float = 0.0
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    opening_day: int | None = None
    disease: str = Rules.disease

    def kind_of(self, name: str, curves: Curves) -> str | None:
        """The model's kind, or `GENERIC`, or None if the result is left out."""
        kind = match_kind(name, (each for each in curves.tests if each != GENERIC), self.aliases)
        if kind is None:
            return (
                None if is_antibody(name) or is_of_something_else(name, self.disease) else GENERIC
            )
        test = curves.tests[kind]
        beyond = test.first_step + np.arange(len(test.sensitivity)) >= self.longest_test
        lasts = test.sensitivity[beyond].max(initial=0) > test.sensitivity.max() / 2
        return None if lasts or (beyond.any() and is_antibody(kind)) else kind


def stored_factors(memory: Memory) -> Floats:
    """`(days, incubation steps, types)`, from the grid's first day."""
    shape = (-1, max(memory.incubation_steps, 1), CARRIED_TYPES)
    return np.frombuffer(memory.carried, "<f8").reshape(shape)


def carried_factors(memory: Memory, steps: int, incubation_steps: int, types: int) -> Floats:
    """`Log.carried`, for curves that need not be those under which it was made."""
    carried = np.ones((steps, incubation_steps, types))
    if not memory.carried:
        return carried
    periods = np.minimum(np.arange(incubation_steps), memory.incubation_steps - 1)
    held = stored_factors(memory)[:steps, periods]
    shares = with_types(np.ones(2), CARRIED_TYPES)
    carried[: len(held)] = held if types == CARRIED_TYPES else with_types(held * shares, types)
    return carried


def _as_new(onsets: Sequence[int], illness_days: int, false_rate: float) -> Floats:
    """For each report, the chance that it is not the one before it again, if it is no true onset.

    In place of a whole report, that gives a true onset on its day just the weight it should have.
    """
    gaps = np.diff(onsets, prepend=-math.inf)
    repeated = _REPEATED_NEXT_DAY * np.exp2(1 - gaps) * (gaps <= illness_days)
    return np.asarray(false_rate / (false_rate + repeated))


def log_of_signs(
    entries: Iterable[Onset | Test],
    started: int,
    watched_days: range,
    first_day: int,
    shared: SharedCurves,
    context: InferenceContext,
    logs: bool = True,
) -> Log:
    """Anyone's log, with no contacts. From the day `started` on, a phone `logs` their strangers."""
    curves, today = shared.curves, context.today
    days = np.arange(first_day, today + 1)
    # A clock that is a little fast can date an entry tomorrow.
    last_day = today + (context.elapsed < 1)
    dated = [(min(e.day, today) - first_day, e) for e in entries if first_day <= e.day <= last_day]
    onsets = sorted({step for step, entry in dated if isinstance(entry, Onset)})
    reported = np.zeros(len(days))
    false_rate = max(curves.false_onset_rate, RAREST)
    reported[onsets] = _as_new(onsets, context.illness_days, false_rate)
    watched = np.where(days < today, 1, context.elapsed)
    watched *= (days >= watched_days.start) & (days < watched_days.stop)
    force = context.background * shared.force.infectious_on(days)
    log = Log(
        len(days),
        tests=[
            TestResult(step, kind, entry.positive, entry.laboratory)
            for step, entry in dated
            if isinstance(entry, Test)
            if (kind := context.kind_of(entry.kind, curves)) is not None
        ],
        reported=reported,
        watched=np.maximum(watched, reported > 0),
        testing=watched,
        background=context.background,
        force=force,
        imposed=-np.expm1(-shared.force.logged * force * ((days < started) | (not logs))),
    )
    if context.opening_day is None:
        return log
    return replace(
        log,
        background=context.background * (days >= started - LEAD_IN_DAYS),
        logged_from=started - first_day,
        seeded=started == context.opening_day,
    )


def _with_what_the_app_knows(log: Log, entries: Sequence[Entry], days: Integers) -> Log:
    """An unanswered question leaves the owner unwatched, until they next answer or log anything."""
    check_ins = [entry for entry in entries if isinstance(entry, CheckIn)]
    heard = [entry.day for entry in check_ins if entry.answered]
    heard += [
        e.day for e in entries if isinstance(e, Onset) or (isinstance(e, Test) and not e.laboratory)
    ]
    asked, ignored = np.zeros((2, len(days)), dtype=bool)
    for each in check_ins:
        if each.answered:
            asked |= (days >= each.since) & (days <= each.day)
        else:
            until = min((day for day in heard if day >= each.day), default=math.inf)
            ignored |= (days >= each.since) & (days < until)
    watched = np.asarray(log.testing) * (asked | ~ignored | np.isin(days, heard))
    return replace(
        log,
        watched=np.maximum(watched, np.asarray(log.reported) > 0),
        testing=watched,
        asked=asked,
        advised=np.isin(days, [entry.day for entry in entries if isinstance(entry, TestAdvice)]),
    )


def own_log(records: Records, shared: SharedCurves, context: InferenceContext) -> Log:
    memory, started = records.memory, records.identity.started
    entries = [e for e in records.entries.values() if not isinstance(e, Sighting)]
    entries = [entry for entry in entries if getattr(entry, "who", None) is None]
    signs = [entry for entry in entries if isinstance(entry, Onset | Test)]
    watched = range(started, context.today + 1)
    log = log_of_signs(signs, started, watched, memory.first_day, shared, context)
    if len(signs) < len(entries):
        log = _with_what_the_app_knows(log, entries, memory.first_day + np.arange(log.steps))
    past_weight = memory.past_weight
    for entry in entries:
        if isinstance(entry, PastInfection) and (step := entry.day - memory.first_day) >= 0:
            # As generic results, which count for the owner and teach the pool nothing.
            days = range(step + 1, min(step + 1 + _CERTAIN_AFTER, log.steps))
            log = replace(log, tests=[*log.tests, *(TestResult(d, GENERIC, True) for d in days)])
        elif isinstance(entry, PastInfection) and not context.second_chance:
            past_weight = max(past_weight, _CERTAIN_ODDS)
    imposed = np.append(memory.imposed, np.zeros(log.steps))[: log.steps]
    return replace(
        log,
        imposed=imposed + (1 - imposed) * np.asarray(log.imposed),
        past_weight=past_weight,
        carried=carried_factors(memory, log.steps, len(shared.curves.incubation), shared.types),
    )
