"""What tracing one contact saves, by Monte Carlo over the course of their infection.

These are the two savings `c_a` of Tang (2020), section 6.
"""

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


class _Drawn(NamedTuple):
    """Groups of like people, over `(groups, days)`. Days count from the meeting."""

    days: Integers
    spread: Floats  # the infections that a group causes, for each person drawn
    silent: Floats  # 1 until its symptoms start
    share: Floats  # of the people drawn

    def warned(self, costs: Costs) -> Floats:
        """For each day from 0, what it saves to warn them then rather than wait for symptoms."""
        worth = self.spread * costs.infection - self.share[:, None] * costs.isolation_day
        daily = np.maximum((self.silent * worth).sum(axis=0), 0)
        return np.asarray(np.cumsum(daily[::-1])[::-1][self.days >= 0])

    def onward(self, warned: Floats) -> Floats:
        """What it saves to warn, a day later, those whom the still silent have already infected."""
        infected = self.silent.T @ self.spread  # (day of warning, day of transmission)
        saving = on_curve(warned[2:], 1, self.days[:, None] - self.days)
        return np.asarray((infected * saving).sum(axis=1)[self.days >= 0])


@lru_cache(maxsize=16)
def tracing_savings(curves: Curves, costs: Costs, seed: int = 0) -> Savings:
    """Untraced people isolate when their symptoms start; traced ones on every day that it pays."""
    rng = np.random.default_rng(seed)
    daily = -np.expm1(-hazard_by_type(curves)) * costs.contact_rate
    first, (lags, types) = curves.shedding_first_step, daily.shape
    span = len(curves.incubation) + max(first + lags, 0) + 2

    def draw(weights: Floats) -> Floats:
        return rng.multinomial(_DRAWS, weights.ravel() / weights.sum()) / _DRAWS

    def group(onset: Integers, kind: Integers, exposed: Floats, days: Integers) -> _Drawn:
        """`exposed` is the share of people who are in each group and exposed before each day."""
        lag = days - onset[:, None]
        spread = on_curve(daily, first, lag)[np.arange(len(kind)), :, kind] * exposed
        silent = (lag < 0) | (kind >= types // 2)[:, None]
        return _Drawn(days, spread, silent.astype(float), exposed[:, -1])

    asymptomatic = curves.asymptomatic_share
    type_share = np.outer([1 - asymptomatic, asymptomatic], infectiousness_levels(curves)[0])
    share, days = draw(np.outer(curves.incubation, type_share)), np.arange(span)
    incubation, kind = np.divmod(np.arange(len(share)), types)
    infectees = group(incubation, kind, np.outer(share, days > 0), days)
    direct = infectees.warned(costs)
    infectee = direct + infectees.onward(direct)

    # Infectors are drawn in proportion to the transmissions that they make while out and about.
    transmissions = infectees.spread * infectees.silent
    if not transmissions.any():
        return Savings(infectee, np.zeros(span))
    share = draw(transmissions)
    person, met = np.divmod(np.flatnonzero(share), span)
    groups, row = np.unique((incubation[person] - met) * types + kind[person], return_inverse=True)
    exposed = np.zeros((len(groups), 2 * span))
    exposed[row, span - met + 1] = share[share > 0]
    infectors = group(*np.divmod(groups, types), exposed.cumsum(axis=1), np.arange(-span, span))
    return Savings(infectee, infectors.warned(costs) + infectors.onward(direct))
