"""Operate a server: rounds, voiding, enrolment codes, backup and restore.

On the server's machine it finds the server through the data folder. From elsewhere, give --url and
set EPIPOOL_OPERATOR_SECRET. Backup and restore speak to Redis itself.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epipool.commands._service import add_settings, settings_of
from epipool.errors import InputError
from epipool_server.settings import Settings

if TYPE_CHECKING:
    from epipool_server.operator_client import Operator

_EXIT_REFIT_FAILED = 1

_Action = Callable[[argparse.Namespace, Settings], int | None]


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def add(name: str, action: _Action, *settings: str) -> argparse.ArgumentParser:
        added = actions.add_parser(name, help=action.__doc__, description=action.__doc__)
        added.set_defaults(action=action)
        add_settings(added, {"data_dir", *settings})
        if "redis" not in settings:
            added.add_argument("--url", help="The server, if it is not that of the data folder.")
            added.add_argument("--json", action="store_true", help="Print JSON.")
        return added

    add("status", _status)
    add("round", _round)
    add("accept", _accept)
    add("void", _void).add_argument("round", type=int, help="the first round to void")
    add("seal", _seal)
    add("cells", _cells)
    add("codes", _codes).add_argument("count", type=int, nargs="?", default=1)
    add("backup", _backup, "redis", "replica_acks").add_argument("file", type=Path)
    restore = add("restore", _restore, "redis", "replica_acks", "round_minutes", "batch_minutes")
    restore.add_argument("file", type=Path)
    for name in ("round", "batch"):
        restore.add_argument(
            f"--last-{name}",
            type=int,
            metavar="N",
            help=f"The highest {name} that the lost server can have opened. Default: estimated.",
        )


def run(arguments: argparse.Namespace) -> int | None:
    action: _Action = arguments.action
    return action(arguments, settings_of(arguments))


def _operator(arguments: argparse.Namespace, settings: Settings) -> "Operator":
    from epipool_server.operator_client import Operator

    return Operator.find(settings, arguments.url)


def _show(arguments: argparse.Namespace, document: Mapping[str, Any], *lines: str) -> None:
    print(json.dumps(document, indent=2) if arguments.json else "\n".join(lines))


def _spans(numbers: list[int]) -> str:
    held = set(numbers)
    starts = [n for n in numbers if n - 1 not in held]
    ends = [n for n in numbers if n + 1 not in held]
    return ", ".join(f"{a}-{b}" if a < b else f"{a}" for a, b in zip(starts, ends, strict=True))


def _in_words(outcome: Mapping[str, Any]) -> list[str]:
    if outcome["status"] != "published":
        return [f"Nothing published ({outcome['status']}): {outcome['reason']}"]
    lines = [f"Published round {outcome['round']}, on {outcome['new_messages']:,} new messages"]
    return lines + [f"ALERT: {alert['message']}" for alert in outcome["alerts"]]


def _status(arguments: argparse.Namespace, settings: Settings) -> None:
    """Show what is published and waiting, and how the last round went."""
    status = _operator(arguments, settings).call("GET", "status")
    latest = status["latest"]
    _show(
        arguments,
        status,
        f"Pool {status['pool']}; the worker is {'' if status['worker_alive'] else 'NOT '}running",
        f"Posterior: round {latest['round']}, on {latest['messages']:,} messages"
        if latest
        else "Posterior: none yet",
        f"Waiting: {status['new_messages']:,} messages for round {status['open_round']}, "
        f"{status['waiting_keys']:,} keys for batch {status['last_batch'] + 1}",
        f"Void rounds: {_spans(status['voided_rounds']) or 'none'}",
        *(_in_words(status["last_outcome"]) if status["last_outcome"] else ()),
    )


def _run_job(arguments: argparse.Namespace, settings: Settings, route: str) -> int:
    operator = _operator(arguments, settings)
    print("Waiting for the worker...", file=sys.stderr)
    outcome = operator.run_job(route)
    if outcome["status"] == "refused":
        raise InputError(outcome["reason"])
    voided = outcome["voided_rounds"]
    _show(
        arguments, outcome, *_in_words(outcome), *[f"Void rounds: {_spans(voided)}"] * bool(voided)
    )
    return _EXIT_REFIT_FAILED if outcome["status"] in ("failed", "held") else 0


def _round(arguments: argparse.Namespace, settings: Settings) -> int:
    """Run a round now, and wait for it."""
    return _run_job(arguments, settings, "rounds")


def _accept(arguments: argparse.Namespace, settings: Settings) -> int:
    """Publish a round that was held back for moving too far."""
    return _run_job(arguments, settings, "rounds/accept")


def _void(arguments: argparse.Namespace, settings: Settings) -> int:
    """Void a round and all later ones. Honest phones then send again by themselves."""
    if arguments.round < 1:
        raise InputError(f"rounds from 1 can be voided, not {arguments.round}")
    return _run_job(arguments, settings, f"rounds/{arguments.round}/void")


def _seal(arguments: argparse.Namespace, settings: Settings) -> None:
    """Seal the next batch of keys now."""
    sealed = _operator(arguments, settings).call("POST", "batches")
    _show(arguments, sealed, f"Sealed batch {sealed['batch']}")


def _cells(arguments: argparse.Namespace, settings: Settings) -> None:
    """Show each cell's load, busiest first: what a phone that reads all its days downloads."""
    load = _operator(arguments, settings).call("GET", "cells")
    lines = [f"{'cell':>8}{'yesterday: entries':>21}{'MB':>9}{'today: entries':>17}{'MB':>9}"]
    for name in load["yesterday"] | load["today"]:
        old, new = (
            load[day].get(name, {"entries": 0, "bytes": 0}) for day in ("yesterday", "today")
        )
        lines.append(
            f"{name:>8}{old['entries']:>21,}{old['bytes'] / 1e6:>9.3f}"
            f"{new['entries']:>17,}{new['bytes'] / 1e6:>9.3f}"
        )
    _show(arguments, load, *lines)


def _codes(arguments: argparse.Namespace, settings: Settings) -> None:
    """Print new enrolment codes, each good for one device."""
    made = _operator(arguments, settings).call("POST", "codes", {"count": arguments.count})
    _show(arguments, made, *made["codes"])


def _backup(arguments: argparse.Namespace, settings: Settings) -> None:
    """Write the whole pool, its private keys included, to a file. The server may be running."""
    from epipool_server.runtime.serve import reach_redis
    from epipool_server.store import Store
    from epipool_server.store.backup import back_up

    with reach_redis(settings) as redis:
        header = back_up(Store(redis), arguments.file, time.time())
    print(
        f"Wrote {arguments.file}: {header['messages']:,} messages, through round {header['round']}"
    )


def _restore(arguments: argparse.Namespace, settings: Settings) -> None:
    """Fill an empty data folder or Redis from a backup."""
    from epipool_server.runtime.serve import reach_redis
    from epipool_server.store.backup import check, restore

    check(arguments.file)
    with reach_redis(settings, create=True) as redis:
        store = restore(
            redis, arguments.file, settings, time.time(), arguments.last_round, arguments.last_batch
        )
        print(
            f"Restored {store.sums().messages:,} messages. Void rounds, whose messages phones "
            f"will send again: {_spans(list(store.rounds.head().voided))}"
        )
