"""Durable ingest beside the released code's: two whole services, loaded in turn.

Each gets what its own phones send: today's messages are a quarter larger, and its keys name cells.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import urllib3

from benchmarks._load import rate
from benchmarks.figure import Figure, show
from benchmarks.ingest import KEYS_PER_UPLOAD, Traffic
from epipool_server.runtime.processes import claim_port
from tests.support import released

_TURNS = 25
_PATIENCE_SECONDS = 300


def _serve(stack: ExitStack, sources: Path, folder: Path) -> int:
    port = claim_port("127.0.0.1")
    command = [sys.executable, "-P", "-m", "epipool", "serve", "--data", str(folder)]
    command += ["--port", str(port), "--round-minutes", "0", "--batch-keys", "500000"]
    process = subprocess.Popen(command, env=released.environment(sources), stdout=sys.stderr)
    stack.enter_context(process)
    stack.callback(process.terminate)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(1)
        with suppress(urllib3.exceptions.HTTPError):
            if urllib3.request("GET", f"http://127.0.0.1:{port}/v1/posterior").status == 200:
                return port
    raise TimeoutError("the service published no prior")


def run() -> list[Figure]:
    figures = []
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if not released.unpack(scratch, released.RELEASES[0]):
            raise SystemExit("the git history lacks the release")
        services = [
            (_serve(stack, released.ROOT, scratch / "now"), Traffic()),
            (_serve(stack, scratch, scratch / "then"), Traffic(version=1)),
        ]
        for name, make in (
            ("messages", Traffic.messages),
            (f"uploads of {KEYS_PER_UPLOAD} keys", Traffic.uploads),
        ):
            turns = []
            for _ in range(_TURNS):
                rates = []
                for port, traffic in services:
                    requests = make(traffic)
                    time.sleep(1.5)  # for the other's worker to finish folding
                    rates.append(rate(port, requests))
                turns.append(rates)
            turns.sort(key=lambda rates: rates[0] / rates[1])
            low, high = (now / then for now, then in (turns[0], turns[-1]))
            note = f"all 200; median of {_TURNS} ratios, {low:.2f} to {high:.2f}"
            now, then = turns[_TURNS // 2]
            figures.append(Figure(name, now, "requests/s", "released", then, note))
    return figures


if __name__ == "__main__":
    show(run())
