"""The days of a replay: live, sync, and publish a round."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epipool.errors import InputError
from epipool.fitting.fit import LEAST_PRIVATE, Fit, FitOptions, model_for, with_limits
from epipool.fitting.pools import stored_posterior
from epipool.fitting.rounds import FinalRound, FitFailed, no_last_round
from epipool.records import Study
from epipool.replay.diary import diary_of
from epipool.replay.town import FIRST_DAY, PhoneTown
from epipool_client.inference.jit import accelerate
from epipool_models.findings import Finding
from epipool_server.local import LocalService
from epipool_server.refit import Refitter
from epipool_server.reports.exports.epidemic import Calendar
from epipool_server.rounds.publisher import Outcome
from epipool_server.settings import Settings

# A service's defaults, except that all phones share one address and days pass in seconds.
_SETTINGS = Settings(port=0, writes_per_minute=0, refresh_seconds=0, shards=2)


def _verdict(outcome: Outcome) -> str:
    if outcome.publication is None:
        return f"no round: {outcome.reason}"
    causes = outcome.publication.report["diagnostics"]["causes"]
    return f"not settled: {causes[0]}" if causes else "settled"


def replay_study(
    study: Study,
    options: FitOptions,
    further_rounds: int = 0,
    refitter: Refitter | None = None,
    say: Callable[[str], None] = lambda _: None,
    cells: int = 0,
) -> Fit:
    rng = np.random.default_rng(options.seed)
    diary = diary_of(study, rng)
    if (people := len(study.people.ids)) < _SETTINGS.min_new_messages:
        raise InputError(
            f"the study has {people} people, and a service publishes nothing on fewer than "
            f"{_SETTINGS.min_new_messages} phones; `epipool fit` does"
        )
    model = replace(model_for(study, options), opening_day=FIRST_DAY)
    if model.layout.step != 1:
        raise InputError(f"phones count whole days, and the model's step is {model.layout.step:g}")
    settings = _SETTINGS
    if options.private:
        settings = replace(settings, private=True, min_batch=LEAST_PRIVATE)
    accelerate()
    problems: Counter[str] = Counter()
    days, publication, failure = len(diary.days), None, ""
    with (
        LocalService(model, settings, refitter=refitter) as service,
        PhoneTown(diary, service, options.seed, cells) as town,
    ):
        service.publish_prior(options.seed)
        for day in range(days + further_rounds):
            if day < days:
                town.live(day)
                service.expire()
            problems.update(town.sync())
            outcome = service.run_round(int(rng.integers(2**31)))
            publication, failure = outcome.publication or publication, outcome.reason
            name = f"Day {day + 1} of {days}" if day < days else f"Further round {day + 1 - days}"
            say(f"{name}: {_verdict(outcome)}")
        if publication is None:
            raise FitFailed(f"no round was published: {failure}")
        findings = [no_last_round(failure)] * bool(failure)
        findings += [
            Finding(
                "sync_failed",
                f"{count} syncs had a problem, so some evidence may be missing.",
                "Run the replay again, and report the problem if it recurs.",
                f"The problem was {what}.",
            )
            for what, count in problems.items()
        ]
        history, risks = service.store.rounds.history(), None
        posterior = stored_posterior(service, publication)
        result = with_limits(
            FinalRound.of(publication, posterior, len(history) - 1, *findings), study
        )
        if options.risks:
            town.sync()  # for the last round's curves
            risks = town.risks()
    return Fit(
        result, history, {}, risks, Calendar(FIRST_DAY - diary.start, study.origin), diary.unused
    )
