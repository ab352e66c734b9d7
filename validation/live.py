"""A live pool without its service: a study's phones, and the server's own refit and guard."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from epipool.fitting.fit import FitOptions, make_phones
from epipool.fitting.pools import DirectPool
from epipool.fitting.populations import Phones
from epipool.records import Study
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit import RefitFailed, RefitState
from epipool_server.rounds.guard import Guard, HeldBack
from epipool_server.settings import Settings

_MOST_DELAYS = 6


class Round(NamedTuple):
    """`pooled` is the sum, which phones expanded at `previous`.

    `held` counts the times that it was held back, or that its refit failed.
    """

    day: int
    report: Mapping[str, Any]
    held: int
    pooled: Likelihood
    previous: Publication
    state: RefitState

    def to_json(self) -> dict[str, Any]:
        return {
            "day": self.day,
            "held": self.held,
            "changes": [each["quantity"] for each in self.report["changes"]],
            "summary": self.report["summary"],
            "codes": [each["code"] for each in self.report["diagnostics"]["findings"]],
        }


def _sum(phones: Phones, publication: Publication) -> Likelihood:
    likelihoods = phones.likelihoods(publication, checked=False)
    return sum((own for _, own in likelihoods), Likelihood.zero())


def live_rounds(
    study: Study, pool: DirectPool, opened: int, days: Iterable[int], guard: Guard
) -> Iterator[Round]:
    """`pool` holds the study until the day `opened`. A held or failed round is tried again, as a
    service would try it on the next day.
    """
    model, previous, held = pool.model, pool.publication, pool.sums.likelihood
    state, limit, phones = RefitState(), Settings().hold_sds, None
    for day in days:
        today, pooled, holds, failures = pool.today + day - opened, Likelihood.zero(), 0, 0
        # Under a freeze, phones add the new evidence and leave the rest as it was expanded.
        if phones and previous.frozen:
            pooled = held - _sum(phones, previous)
        phones = make_phones(study.until(day), model.layout, FitOptions(), today)
        phones.warm_up(previous)
        pooled += _sum(phones, previous)
        state = state._replace(
            periods=state.periods.advanced(today, previous, guard.used(held), model)
        )
        found, before = None, previous.report["summary"]
        while found is None:
            seed = day + failures
            refit = partial(pool.refitter.refit, model, previous=previous, seed=seed, state=state)
            try:
                if guard.armed:
                    found, guard = guard.limited(refit, before, (held, pooled), limit, holds > 0)
                else:
                    found = refit(pooled)
            except HeldBack:
                holds += 1
            except RefitFailed:
                failures += 1
            if holds + failures > _MOST_DELAYS:
                raise RuntimeError(f"day {day}: held {holds} times, and failed {failures}")
        yield Round(day, found.publication.report, holds + failures, pooled, previous, found.state)
        guard = guard.after(found.publication, previous, limit)
        state, held, previous = found.state, pooled, replace(found.publication, day=today)
