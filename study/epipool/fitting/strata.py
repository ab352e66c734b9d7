"""Strata side by side."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from epipool_server.refit import Posterior
from epipool_server.refit.posterior import describe

# A judgement.
_FEWEST_RECORDS = 10


def is_too_small(posterior: Posterior, records: int) -> bool:
    """Whether it has few records, or narrows no quantity's interval to half of the prior's."""

    def width(draws: Any) -> float:
        return float(np.diff(np.quantile(draws, [0.025, 0.975]))[0])

    prior = posterior.prior.quantities
    narrowed = (width(d) < width(prior[key]) / 2 for key, d in posterior.draws.quantities.items())
    return records < _FEWEST_RECORDS or not any(narrowed)


def differences(strata: Mapping[str, Posterior]) -> list[dict[str, Any]]:
    """Each stratum less each earlier one, in every quantity that both inform.

    The strata share no data and no parameter, so their draws can be paired at random.
    """
    rng, found = np.random.default_rng(0), []
    summaries = {name: posterior.summary() for name, posterior in strata.items()}
    for baseline, stratum in combinations(strata, 2):
        rows = {}
        for key, row in summaries[stratum].items():
            other = summaries[baseline].get(key)
            if other and not (row["prior_only"] or other["prior_only"]):
                mine, theirs = (strata[name].draws.quantities[key] for name in (stratum, baseline))
                if np.ptp(change := mine - rng.choice(theirs, len(mine))) > 1e-9:
                    rows[key] = describe(change) | {"chance_above_zero": (change > 0).mean().item()}
        found.append({"stratum": stratum, "baseline": baseline, "summary": rows})
    return found
