"""Spotting a round that moved the posterior further than honest evidence would."""

from collections.abc import Mapping
from typing import Any

from epipool_server.refit.posterior import is_fixed

Summary = Mapping[str, Mapping[str, Any]]


def implausible_moves(before: Summary, after: Summary, limit_sds: float) -> list[dict[str, Any]]:
    """The summaries that moved by more than `limit_sds` of their earlier SD.

    Under the model, the variance of tomorrow's posterior mean is at most today's posterior
    variance, however much evidence arrives. So one limit serves small rounds and large ones.
    """
    alerts = []
    for key in sorted(before.keys() & after.keys()):
        old, new, spread = before[key]["mean"], after[key]["mean"], before[key]["sd"]
        if not is_fixed(before[key]) and abs(new - old) > limit_sds * spread:
            moved = (new - old) / spread
            alerts.append(
                {
                    "key": key,
                    "sds": round(moved, 2),
                    "message": f"{key} moved from {old:.3g} to {new:.3g}, by {abs(moved):.1f} SD",
                }
            )
    return alerts
