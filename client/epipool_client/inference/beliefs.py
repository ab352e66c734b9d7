"""A phone's update: from its log, its inbox and the curves to beliefs and outgoing messages."""

import numpy as np

from epipool_client.inference.evidence import RAREST, onsets, testing
from epipool_client.inference.logs import Integers, Logs
from epipool_client.inference.messages import MAX_RATIO, Inbox
from epipool_client.inference.outgoing import Beliefs, believe
from epipool_client.inference.recursions import Local, Weights, weigh_first
from epipool_client.inference.tables import Tables, make_tables
from epipool_models.curves import Curves, Floats

__all__ = ["Beliefs", "ImpossibleEvidence", "infectiousness", "state_belief", "update"]

_MOST_NATS = 400.0


class ImpossibleEvidence(ValueError):
    """No course of the disease fits the log of the batch's person number `person`."""

    def __init__(
        self,
        person: int,
        cause: str = "no course of the disease that the model allows fits this evidence",
    ) -> None:
        super().__init__(cause)
        self.person = person


def outside_rates(curves: Curves) -> Floats:
    """The chances of exposure from the environment, rho in Tang (2020), equation 1."""
    return np.array([curves.background_rate, curves.seeding, curves.earlier_rate])


def rate_multiples(logs: Logs) -> Floats:
    """`(3, people, steps)`: how many times each of the `outside_rates` applies."""
    observations = logs.observations
    since_start = np.arange(logs.steps) - observations.logged_from[:, None]
    return np.array(
        [
            observations.background * (since_start >= 0),
            observations.seeded[:, None] * (since_start == 0),
            observations.background * (since_start < 0),
        ]
    )


def stranger_hazard(logs: Logs, inbox: Inbox) -> Floats:
    hazard = np.bincount(logs.contact_key, -np.log1p(-inbox.forward), logs.people * logs.steps)
    return hazard.astype(float).reshape(logs.people, logs.steps)


def within_float_range(backward: Floats, owner: Integers) -> Floats:
    """Temper each person's backward ratios, if their product could overflow.

    That takes dozens of confirmed infectees, or payloads that are made up.
    """
    nats = np.bincount(owner, np.log(np.maximum(backward, 1)))
    if nats.max(initial=0) <= _MOST_NATS:
        return backward
    power = _MOST_NATS / np.maximum(nats, _MOST_NATS)
    return np.where(backward > 1, backward ** power[owner], backward)


def escape_of(logs: Logs, curves: Curves, hazard: Floats) -> Floats:
    """`(people, steps + 1)`: the chance of no exposure before each (Tang 2020, equation 1)."""
    observations = logs.observations
    rates = np.clip(outside_rates(curves), 0, 1 - RAREST)
    hazard = hazard + curves.unseen_reproduction * observations.force
    spared = np.exp(rate_multiples(logs).transpose(1, 2, 0) @ np.log1p(-rates) - hazard)
    escape = np.ones((logs.people, logs.steps + 1))
    np.cumprod(spared * (1 - observations.imposed), axis=1, out=escape[:, 1:])
    return escape


def local_factors(logs: Logs, curves: Curves, inbox: Inbox) -> Local:
    """Of the inbox, only strangers' forward messages count. Results are left to the inner loops."""
    observations, share = logs.observations, curves.asymptomatic_share
    onset_weight = testing.by_onset(curves, logs) * [1 - share, share]
    onset_weight[:, : logs.steps, 0] *= onsets.by_onset(curves, observations)
    return Local(
        escape_of(logs, curves, stranger_hazard(logs, inbox)),
        onset_weight,
        observations.exposure_weight,
        observations.never_weight,
        observations.past_weight,
        logs.carried,
    )


def update(
    logs: Logs,
    curves: Curves,
    inbox: Inbox,
    tables: Tables | None = None,
    local: Local | None = None,
) -> Beliefs:
    """One step of belief propagation at each person's cluster (Tang 2020, section 4, equation 8).

    `tables` and `local` are `make_tables` and `local_factors`, for a caller that already has them.
    """
    tables = tables or make_tables(curves, logs)
    by_step, by_pair = (logs.people, logs.steps), inbox.pair_forward.shape
    out = Beliefs(
        exposure=np.empty(by_step),
        past=np.empty(logs.people),
        infectious=np.empty((*by_step, len(tables.hazard) + 1), dtype=np.float32),
        day_ratio=np.empty(by_step),
        day_hazard=stranger_hazard(logs, inbox),
        pair_forward=np.empty(by_pair),
        pair_backward=np.empty(by_pair),
    )
    local = local or local_factors(logs, curves, inbox)
    with np.errstate(all="ignore"):
        believe(logs.events, tables, local, inbox, out)
    if not np.all(possible := np.isfinite(out.past)):
        raise ImpossibleEvidence(int(np.argmin(possible)))
    for ratio in (out.day_ratio, out.pair_backward):
        np.clip(ratio, 1 / MAX_RATIO, MAX_RATIO, out=ratio)
    return out


def first_weights(logs: Logs, curves: Curves, inbox: Inbox, tables: Tables) -> Weights:
    """The signed weights of the batch's first person."""
    local = local_factors(logs, curves, inbox)
    with np.errstate(all="ignore"):
        weights = weigh_first(logs.events, tables, local, inbox)
    if not 0 < weights.normaliser < np.inf:
        raise ImpossibleEvidence(0)
    return weights


def state_belief(logs: Logs, curves: Curves, inbox: Inbox) -> tuple[Floats, float, float]:
    """One person's posterior: `(steps, incubation steps, types)`, never infected, and past."""
    tables = make_tables(curves, logs)
    weights = first_weights(logs, curves, inbox, tables)
    states = np.maximum(weights.plus - weights.minus, 0).reshape(logs.steps, -1, tables.types)
    return states, weights.never, weights.past


def infectiousness(beliefs: Beliefs, tables: Tables) -> Floats:
    """`(people, steps)`: the posterior chance that a contact of weight 1 would transmit."""
    return np.asarray(beliefs.infectious[..., :-1] @ -np.expm1(-tables.hazard))


def true_onsets(beliefs: Beliefs, tables: Tables) -> Floats:
    """`(people, steps)`: the chance that symptoms truly began. It needs shedding to span day 0."""
    start = tables.last_lag * tables.types
    on_the_day = slice(max(start, 0), max(start + tables.types // 2, 0))
    return np.asarray(beliefs.infectious[..., :-1][..., on_the_day].sum(axis=-1), dtype=float)
