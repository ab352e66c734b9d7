"""Where and when people were exposed, as the tallies that a phone adds to the pool."""

import numpy as np

from epipool_client.inference.beliefs import escape_of, stranger_hazard
from epipool_client.inference.expectations import Expectations
from epipool_client.inference.logs import Logs
from epipool_client.inference.messages import Inbox
from epipool_models.curves import Curves, Floats


def by_route(logs: Logs, curves: Curves, inbox: Inbox, found: Expectations) -> Floats:
    """`(people, 3)`: the chance of exposure by a partner, by a stranger, and by anything else."""
    escape = escape_of(logs, curves, np.zeros_like(found.spared))
    unseen = 1 - escape[:, 1:] / np.maximum(escape[:, :-1], 1e-300)
    owner = np.repeat(np.arange(logs.people), np.diff(logs.events.pair_start))
    return np.column_stack(
        [
            np.bincount(owner, found.pairs.infecting.sum(axis=1), logs.people),
            np.vecdot(found.spared, -np.expm1(-stranger_hazard(logs, inbox))),
            np.vecdot(found.spared, unseen),
        ]
    )


def route_tallies(infected: float, at_home: float, routes: Floats) -> dict[str, float]:
    """Doses on the same day share the blame, so that the routes sum to the chance of infection."""
    scale = infected / max(at_home + routes.sum(), 1e-300)
    return {
        "infections": infected,
        "home_infections": at_home * scale,
        "known_infections": routes[0] * scale,
        "stranger_infections": routes[1] * scale,
        "unseen_infections": routes[2] * scale,
    }


def daily_tallies(exposure: Floats, followed: Floats) -> Floats:
    """`(..., steps, DAILY)`, from the chance of exposure on each step."""
    exposed = np.maximum(exposure, 0) * followed
    unsure = exposed * np.maximum(1 - exposure.sum(axis=-1, keepdims=True), 0)
    return np.stack([followed, exposed, unsure], axis=-1)
