"""The limits that a server states for one message, which shrink as its pool grows.

One honest case counts for about `1 / sqrt(cases)` of a posterior SD. `admissible.py` measures a
message against them, and docs/threat-model.md lists them.
"""

import math

from epipool_models.quadratic.schema import TALLIES

VERSION = 1

# Multiples of one case's weight, set above all but one honest message in 1,000 in a simulated town.
_RELATIVE = {"incubation": 8.0, "shift": 18.0, "curvature": 6.0}
# The rest are judgements, checked by `python -m benchmarks poisoning`.
# In coordinates, for what this family cannot see but a later one might.
_ABSOLUTE = {"gradient": 100.0, "precision": 5000.0}
# Squared standard errors. Unbounded, one message could keep every later round from settling.
_DISTANCE = 4.0
_FAR_NATS = 8.0
# A pool this small still jumps from round to round, and its phones' corrections are large.
_SMALL_POOL = 1000
# Someone swabbed ten times can say more than the whole of a broad prior.
_HEAVIEST_CASE = 2.0


def tally_limits() -> dict[str, float]:
    """A phone may count for two people, or two infections."""
    limits = {name: 2.0 if name.endswith("infections") else 100.0 for name in TALLIES}
    return limits | {"phones": 2.0, "daily": 2.0, "contact_weight": 2e4, "unmatched_weight": 2e4}


def state_bound(phones: float, infections: float, multiple: float = 1.0) -> dict[str, float]:
    """The value of a publication's `limits["bound"]`, for a pool with this much evidence."""
    small = 1 + (_SMALL_POOL / max(phones, 1)) ** 2
    one_case = min(small / math.sqrt(max(infections, 1)), _HEAVIEST_CASE)
    limits = {name: limit * one_case for name, limit in _RELATIVE.items()} | _ABSOLUTE
    limits |= {"far": _FAR_NATS * small**2, "distance": _DISTANCE * small}
    stated = {name: float(f"{limit * multiple:.3g}") for name, limit in limits.items()}
    return {"version": VERSION, **stated, **tally_limits(), "tail_power": round(1 / small, 3)}
