"""Kill processes, fail over and move slots under load, and count what was lost or doubled."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.figure import Figure, show
from epipool_server.refit import Refitter
from epipool_server.refit.effort import DRAFT
from tests.support.redis_servers import alone, cluster, pair
from tests.support.storm import Result, storm

MESSAGES = 50_000
KILLS = 20
CHANGES = 5


def _figure(name: str, result: Result) -> Figure:
    mishaps = ", ".join(f"{count} {mishap}" for mishap, count in sorted(result.mishaps.items()))
    faults = ", ".join(f"{count} {fault}" for fault, count in result.faults.items())
    return Figure(
        f"{name}: {mishaps}; {result.retries:,} retries",
        result.pooled_messages,
        "messages pooled",
        "acknowledged",
        result.messages,
        f"{faults} ({result.rounds} rounds, {result.keys:,} keys)",
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.durability", description=__doc__)
    parser.add_argument(
        "--redis-server", type=Path, metavar="FILE", help="Default: the embedded Valkey."
    )
    binary = parser.parse_args().redis_server
    if binary and not binary.is_file():
        parser.error(f"{binary}: no such file")
    refitter, results = Refitter(DRAFT), {}
    for name, start in (("one", alone), ("primary and replica", pair), ("3 + 3", cluster)):
        with tempfile.TemporaryDirectory() as scratch, start(Path(scratch), binary) as servers:
            results[name] = storm(Path(scratch), servers, MESSAGES, KILLS, CHANGES, refitter)
    show(_figure(name, result) for name, result in results.items())
    return any(any(result.faults.values()) for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
