"""Running a whole command, and what it cost."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from typing import Any, NamedTuple


class Run(NamedTuple):
    """The CPU time includes that of the servers which the command started."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    document: Mapping[str, Any]


def epipool(*words: object, environment: Mapping[str, str] | None = None) -> Run:
    command = [sys.executable, "-P", "-m", "epipool", *map(str, words), "--json"]
    # An installed package has its bytecode.
    environment = {**(environment or os.environ), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.monotonic()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=subprocess.DEVNULL, env=environment
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - start
        output.seek(0)
        document = json.load(output)
    return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, document)
