"""The curves, laid out for the inner loops.

A person's state is an exposure step, an incubation period and a *type*. The types are the
symptomatic ones and then the asymptomatic ones, each at one or two levels of infectiousness.
That is the disease model of Tang (2020), section 3.1 and equations 2 and 3, on a grid.
Loops run along *onset vectors*, indexed by onset step and then type. As seen from one step, later
onsets have smaller lags, so curves are stored from their last lag to their first.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epipool_client.inference.evidence import RAREST, likelihood_ratio, results
from epipool_client.inference.logs import Integers, Logs
from epipool_models.curves import TOP_FIFTH, Curves, Floats


class Tables(NamedTuple):
    types: int
    padding: int  # onset vectors begin this many steps before step 0
    last_lag: int
    state_prior: Floats  # (incubation steps * types,), without the asymptomatic share
    hazard: Floats  # (lags * types,), for a contact of weight 1
    doses: Floats  # for each of `Logs.weights`, its multiple of the hazard
    log_weights: Floats  # 0 for no contact
    transmission: Floats  # (weights, lags * types)
    test_last_lag: Integers
    test_lags: Integers
    test_ratio: Floats  # (kinds, negative or positive, lags * types), against an uninfected person


def infectiousness_levels(curves: Curves) -> tuple[Floats, Floats]:
    """The share of people at each level, and the multiple of the mean hazard that they have."""
    top = curves.top_fifth_share
    if abs(top - TOP_FIFTH) < 1e-6:
        return np.ones(1), np.ones(1)
    shares = np.array([1 - TOP_FIFTH, TOP_FIFTH])
    return shares, np.array([1 - top, top]) / shares


@lru_cache(maxsize=8)
def hazard_by_type(curves: Curves) -> Floats:
    """`(lags, types)`, from the first lag to the last."""
    shedding = np.stack([curves.shedding, curves.asymptomatic_shedding], axis=1)
    hazard = -np.log1p(-np.minimum(shedding, 1 - RAREST))
    by_type = np.multiply.outer(hazard, infectiousness_levels(curves)[1]).reshape(len(hazard), -1)
    by_type.flags.writeable = False
    return by_type


def make_tables(curves: Curves, logs: Logs) -> Tables:
    """`transmission` is the Bernoulli chance of Tang (2020), equation 4, for each weight."""
    shares = np.tile(infectiousness_levels(curves)[0], 2)
    types = len(shares)
    hazard = hazard_by_type(curves)[::-1].ravel()
    tests = [curves.tests[kind] for kind in logs.test_kinds]
    test_lags = np.array([len(test.sensitivity) for test in tests], dtype=np.int64)
    test_ratio = np.ones((len(tests), 2, test_lags.max(initial=0) * types))
    for row, kind in enumerate(logs.test_kinds):
        ratio = np.repeat(likelihood_ratio(results.chances(curves, kind))[::-1], types, axis=0)
        test_ratio[row, :, : len(ratio)] = ratio.T
    last_lag = curves.shedding_first_step + len(curves.shedding) - 1
    doses = curves.doses(logs.weights)
    return Tables(
        types=types,
        padding=max(last_lag, 0),
        last_lag=last_lag,
        state_prior=np.outer(curves.incubation, shares).ravel(),
        hazard=hazard,
        doses=doses,
        log_weights=np.log(np.where(logs.weights > 0, logs.weights, 1)),
        transmission=-np.expm1(-np.outer(doses, hazard)),
        test_last_lag=np.array([test.first_step for test in tests], dtype=np.int64) + test_lags - 1,
        test_lags=test_lags,
        test_ratio=test_ratio,
    )
