"""Each period's estimates, and the changes among them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.findings import Finding
from epipool_models.quantities import described
from epipool_server.refit.effort import Effort
from epipool_server.refit.mode import find_mode
from epipool_server.refit.posterior import describe
from epipool_server.refit.surface import Surface

if TYPE_CHECKING:
    from epipool_server.refit.prepared import PreparedModel

Summary = Mapping[str, Mapping[str, Any]]

# Chosen on the towns of `python -m validation variants`. The walk holds periods together
# unless a jump is all but certain, so this many SDs is a far stricter test than between two fits.
_BEYOND_CHANCE, _LARGE = 2.5, 0.1
# The first two follow the season and the outbreak, and say nothing of the disease or of how it is
# logged. The last adds up five weeks of a curve, which one period's evidence does not reach across.
_UNREPORTED = ("background_rate", "false_onset_rate", ".days_positive")
_RECENT_DAYS = 90  # for which a change is a finding


def summary_of(
    prepared: "PreparedModel",
    surface: Surface,
    informed: tuple[int, ...],
    start: Floats,
    effort: Effort,
) -> dict[str, dict[str, float]]:
    """Of one period, from its surface."""
    mode = find_mode(prepared.curves, surface, start)
    standard = prepared.sample(surface, informed, mode, effort, 0).standard
    draws = prepared.draws(standard.reshape(-1, standard.shape[-1]))[0].quantities
    return {key: describe(each) for key, each in draws.items()}


def iso_date(day: int) -> str:
    return str(date(1970, 1, 1) + timedelta(day))


def _moves(rows: Sequence[Mapping[str, Any]]) -> Iterator[tuple[int, int]]:
    """The periods before and after each clear change in one quantity."""

    def clarity(before: int, after: int) -> float:
        old, new = rows[before], rows[after]
        move = abs(new["mean"] - old["mean"])
        large = move > _LARGE * abs(old["mean"])
        return float(large * move / (math.hypot(old["sd"], new["sd"]) + 1e-300))

    first = after = 0
    while (after := after + 1) < len(rows):
        before = max(range(first, after), key=lambda each: (clarity(each, after), each))
        if clarity(before, after) > _BEYOND_CHANCE:
            while after + 1 < len(rows) and clarity(before, after + 1) > 1.05 * clarity(
                before, after
            ):
                after += 1
            yield before, after
            first = after


def over_time(
    starts: Sequence[int],
    end: int,
    summaries: Sequence[Summary],
    lagged: bool,
    label: Callable[[int], Any] = iso_date,
    recent_days: float = _RECENT_DAYS,
) -> tuple[dict[str, Any], list[Finding]]:
    """The `periods` and `changes` of a report, and a warning for each recent date of change.

    If evidence is `lagged`, as in a pool, it comes an incubation period after the exposures.
    """
    changes = []
    for key in sorted((k for k in summaries[-1] if not k.endswith(_UNREPORTED)), key=described):
        rows = [summary[key] for summary in summaries]
        for before, after in _moves(rows):
            old, new = rows[before]["mean"], rows[after]["mean"]
            # The first period that has gone a third of the way.
            at = next(
                i for i in range(before, after + 1) if (rows[i]["mean"] - old) / (new - old) > 1 / 3
            )
            day = starts[at] - round(summaries[at]["incubation.mean"]["mean"] * lagged)
            _, name, unit = described(key)
            told = [f"{x:.0%}" if unit == "share" else f"{x:.3g}" for x in (old, new)]
            said = f"{name}: from {told[0]} to {told[1]}{' days' * (unit == 'days')}"
            changes.append((day, {"quantity": key, "before": old, "after": new, "message": said}))
    changes.sort(key=lambda each: each[0])
    findings = []
    if recent := [(day, change) for day, change in changes if day > end - recent_days]:
        when = label(int(np.median([day for day, _ in recent])))
        first = min((change for _, change in recent), key=lambda each: described(each["quantity"]))
        findings.append(
            Finding(
                "changed",
                f"The disease or its reporting changed on about {'day ' * isinstance(when, int)}"
                f"{when}. {first['message']}.",
                "Use the latest period's estimates, and review rules that rest on earlier ones.",
                "".join(f"{change['message']}. " for _, change in recent).strip(),
                blocking=False,
            )
        )
    periods = [
        {"start": label(start), "end": label(max(stop - 1, start)), "summary": _brief(summary)}
        for start, stop, summary in zip(starts, [*starts[1:], end + 1], summaries, strict=True)
    ]
    dated = [change | {"date": label(day)} for day, change in changes]
    return {"periods": periods, "changes": dated}, findings


def _brief(summary: Summary) -> dict[str, dict[str, float]]:
    """Every phone downloads these, so they keep only the digits that mean something."""
    return {
        key: {name: float(f"{row[name]:.5g}") for name in ("mean", "sd", "lower", "upper")}
        for key, row in summary.items()
    }
