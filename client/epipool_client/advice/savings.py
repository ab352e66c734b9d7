"""What tracing one contact saves, by Monte Carlo over the course of their infection."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epipool_client.advice.courses import on_curve
from epipool_client.inference.logs import Integers
from epipool_client.inference.tables import hazard_by_type, infectiousness_levels
from epipool_models.costs import Costs
from epipool_models.curves import Curves, Floats

_DRAWS = 100_000


class Savings(NamedTuple):
    """Days of life saved by tracing someone who really was infected, by days since the meeting."""

    infectee: Floats
    infector: Floats


def _saved(days: Integers, share: Floats, spread: Floats, silent: Floats, costs: Costs) -> Floats:
    """For each of `days`, what it saves to warn people then rather than wait for their symptoms.

    `spread` and `silent` are `(people, days)`, and `share` weighs the people.
    """
    worth = share @ (silent * (spread * costs.infection - costs.isolation_day))
    return np.cumsum(np.maximum(worth, 0)[::-1])[::-1][days >= 0]


def _onward(
    days: Integers, share: Floats, spread: Floats, silent: Floats, direct: Floats
) -> Floats:
    """What it saves to warn, a day later, those whom the still silent have already infected."""
    infected = (silent * share[:, None]).T @ spread  # (day of warning, day of transmission)
    age = days[:, None] - days
    return np.asarray((infected * on_curve(direct[2:], 1, age)).sum(axis=1)[days >= 0])


@lru_cache(maxsize=16)
def tracing_savings(curves: Curves, costs: Costs, seed: int = 0) -> Savings:
    """Untraced people isolate when their symptoms start; traced ones on every day that it pays."""
    rng = np.random.default_rng(seed)
    chance = -np.expm1(-hazard_by_type(curves))
    first, (lags, types) = curves.shedding_first_step, chance.shape
    asymptomatic = curves.asymptomatic_share
    type_share = np.outer([1 - asymptomatic, asymptomatic], infectiousness_levels(curves)[0])
    prior = np.outer(curves.incubation, type_share).ravel()
    share = rng.multinomial(_DRAWS, prior / prior.sum()) / _DRAWS
    incubation, kind = np.divmod(np.arange(len(prior)), types)
    span = len(curves.incubation) + max(first + lags, 0) + 2

    def course(onset: Integers, exposed: Integers, kind: Integers, days: Integers) -> list[Floats]:
        lag = days - onset[:, None]
        spread = np.take_along_axis(on_curve(chance, first, lag), kind[:, None, None], 2)[..., 0]
        spread *= costs.contact_rate * (days > exposed[:, None])
        return [spread, 1.0 * ((lag < 0) | (kind >= types // 2)[:, None])]

    days = np.arange(span)
    spread, silent = course(incubation, np.zeros_like(incubation), kind, days)
    direct = _saved(days, share, spread, silent, costs)
    infectee = direct + _onward(days, share, spread, silent, direct)

    # Infectors are drawn in proportion to the transmissions that they make while out and about.
    transmissions = share[:, None] * spread * silent
    if not transmissions.any():
        return Savings(infectee, np.zeros(span))
    counts = rng.multinomial(_DRAWS, transmissions.ravel() / transmissions.sum())
    person, met = np.divmod(np.flatnonzero(counts), span)
    share, days = counts[counts > 0] / _DRAWS, np.arange(-span, span)
    spread, silent = course(incubation[person] - met, -met, kind[person], days)
    infector = _saved(days, share, spread, silent, costs)
    return Savings(infectee, infector + _onward(days, share, spread, silent, direct))
