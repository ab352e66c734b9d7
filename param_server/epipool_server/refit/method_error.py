"""The error of learning from contacts by belief propagation, which more data do not shrink."""

import math
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.refit.posterior import is_fixed

# The root of the squared bias plus its squared standard error, from `python -m validation bias`
# (docs/validation.md). The first are shares of the estimate, and the second are in its units.
_RELATIVE = {
    "incubation.mean": 0.020,
    "incubation.median": 0.018,
    "incubation.sd": 0.032,
    "incubation.p95": 0.025,
    "shedding.total": 0.045,
    "shedding.asymptomatic_ratio": 0.13,
    "generation_time.mean": 0.015,
    "serial_interval.mean": 0.013,
    "serial_interval.sd": 0.033,
    "background_rate": 0.25,
    "false_onset_rate": 0.076,
    "sensitivity.*.days_positive": 0.013,
}
_ABSOLUTE = {
    "asymptomatic_share": 0.0051,
    "shedding.presymptomatic_share": 0.019,
    "shedding.top_fifth_share": 0.037,
    "weight_exponent": 0.030,
    "secondary_attack_rate": 0.014,
    "sensitivity.*.peak": 0.0028,
    "specificity.*": 0.00037,
}

# About where the standard errors of that study fall to the method's error.
ENOUGH_INFECTIONS = 20_000


def _applies(pooled: Likelihood) -> bool:
    """The likelihood of independent records is exact."""
    return pooled.tally("contact_weight") > 0


def with_method_error(
    summary: Mapping[str, Mapping[str, Any]], pooled: Likelihood
) -> dict[str, dict[str, Any]]:
    """Adds it to the row of each quantity that was learnt from contacts."""
    rows = {key: dict(row) for key, row in summary.items()}
    if not _applies(pooled):
        return rows
    for key, row in rows.items():
        if row["prior_only"] or is_fixed(row):
            continue
        for errors, unit in ((_RELATIVE, abs(row["mean"])), (_ABSOLUTE, 1.0)):
            for pattern, error in errors.items():
                if fnmatchcase(key, pattern):
                    row["method_error"] = error * unit
    return rows


def error_multiple(pooled: Likelihood) -> float:
    """The error that matters, in standard errors. In a very large pool it is the method's."""
    return math.sqrt(max(pooled.tally("infections") * _applies(pooled) / ENOUGH_INFECTIONS, 1))
