"""What `epipool family` and `epipool model` share: checking, previewing and changing, in words."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from epipool.authoring.pool import LivePool, Outcome
from epipool.errors import InputError
from epipool_models.families.builtin import BUILTIN
from epipool_models.families.model import Model
from epipool_server.refit import RefitFailed, Refitter
from epipool_server.reports.dashboard.wording import estimate, in_reading_order, name_of

EXIT_FAILED = 1


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def require_sound(model: Model, already_used: Mapping[str, str]) -> None:
    """Refuse an author's family that fails its checks, unless the curve already has it."""
    for curve, role in model.roles.items():
        name = model.family_name(curve)
        if name not in BUILTIN[role] and name != already_used.get(curve):
            from epipool.authoring.checks import check_family  # imports PyMC

            print(f"Checking {name}...", file=sys.stderr)
            for failure in check_family(model, curve).failures:
                raise InputError(f"{name} fails the check '{failure.check}': {failure.detail}")


def _settings(document: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **{f"{curve}.family": name for curve, name in document["families"].items()},
        **{
            name: low if low == high else [low, high]
            for name, (low, high) in document["priors"].items()
        },
        **{
            f"{table}.{k}": v
            for table in ("regions", "costs", "rules", "aliases")
            for k, v in document.get(table, {}).items()
        },
        **{name: document[name] for name in ("threshold", "damping")},
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Between two results of `Model.to_json`."""
    before, after = _settings(old), _settings(new)
    for name in before | after:
        if before.get(name) != after.get(name):
            yield f"{name}: {before.get(name, 'none')} -> {after.get(name, 'none')}"


def _cell(row: Mapping[str, Any] | None, key: str) -> str:
    if row is None:
        return ""
    found = estimate(row, name_of(key).unit)
    if not found.interval:
        return f"{found.value}, fixed"
    return f"{found.value} ({found.interval}){', prior only' * row['prior_only']}"


def _print_preview(preview: Mapping[str, Any]) -> None:
    current, candidate = sides = preview["current"], preview["candidate"]
    for line in differences(current["model"], candidate["model"]):
        print(line)
    gain = candidate["evidence"]["log_evidence"] - current["evidence"]["log_evidence"]
    rows = [[f"Round {preview['round']}", "current (95%)", "candidate (95%)"]]
    rows.append(["log evidence", "0", f"{gain:+.1f}"])
    for key in in_reading_order(candidate["summary"]):
        found = [side["summary"].get(key) for side in sides]
        if not all(row is None or row["prior_only"] for row in found):
            rows.append([key, *(_cell(row, key) for row in found)])
    print()
    print_table(rows)
    print("\nTimes are days. Quantities that are only the prior under both models are left out.")


def preview(pool: LivePool, candidate: Model, as_json: bool, seed: int) -> int:
    require_sound(candidate, pool.model.families)
    print("Refitting both models here, on the pool's published sums...", file=sys.stderr)
    try:
        found = pool.preview(candidate, Refitter(), seed)
    except RefitFailed as error:
        print(f"epipool: the refit failed: {error}", file=sys.stderr)
        return EXIT_FAILED
    if as_json:
        print(json.dumps(found))
    else:
        _print_preview(found)
    warnings = [
        "The candidate's figures are not settled: phones described their evidence around the "
        "current model's curves, and refresh it only once the candidate is in use."
    ]
    for side in ("current", "candidate"):
        causes = found[side]["diagnostics"]["causes"]
        warnings += [f"Do not rely on the {side} model's intervals: {cause}" for cause in causes]
    print(*warnings, sep="\n", file=sys.stderr if as_json else sys.stdout)
    return 0


def _switch(pool: LivePool, document: Mapping[str, Any], ask: Callable[[], Outcome]) -> int:
    """A model whose refit fails would stop every later round, so it is taken back at once."""
    if not (changes := list(differences(pool.models[-1], document))):
        print("The pool already has this model.")
        return 0
    print("Waiting for the worker...", file=sys.stderr)
    outcome = ask()
    if outcome["status"] == "refused":
        raise InputError(f"the server refused the model: {outcome['reason']}")
    if outcome["status"] == "failed":
        print(f"epipool: the refit failed: {outcome['reason']}", file=sys.stderr)
        kept = pool.go_back()["status"] == "refused"
        print(
            "The pool keeps the new model, as it cannot lose a kind of test; apply a mended one."
            if kept
            else "The pool is back on the model that it had.",
            file=sys.stderr,
        )
        return EXIT_FAILED
    print(*changes, sep="\n")
    if outcome["status"] == "published":
        print(f"Published round {outcome['round']}. Phones refresh their evidence as they sync.")
    else:
        print(f"The model applies from the next round. None was run now: {outcome['reason']}.")
    return 0


def change(pool: LivePool, model: Model) -> int:
    require_sound(model, pool.model.families)
    return _switch(pool, model.to_json(), lambda: pool.change(model))


def go_back(pool: LivePool) -> int:
    if len(pool.models) < 2:
        raise InputError("the pool has only ever had one model")
    return _switch(pool, pool.models[-2], pool.go_back)
