"""The released sources, taken from git history, and a phone that runs on them."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from functools import partial
from pathlib import Path

RELEASE = "b36fc17"
ROOT = Path(__file__).parents[2]
_PACKAGES = ("models", "client", "param_server", "study")


def unpack(folder):
    """Whether the history holds the release. A shallow clone's or a tarball's does not."""
    command = ["git", "-C", str(ROOT), "archive", RELEASE, *_PACKAGES]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


def environment(sources):
    """For a process that imports the packages under `sources`, and not those installed."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(str(sources / p) for p in _PACKAGES)}


class PhoneProcess:
    """A `Phone` of the packages under `sources`. Results come back as plain dicts and lists."""

    def __init__(self, sources, path, url, server_key, clock):
        self._clock = clock
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("phone_process.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment(sources),
        )
        loaded = Path(self._call("open", path, url, server_key))
        if not loaded.is_relative_to(sources):
            raise RuntimeError(f"the phone came from {loaded}")

    def _call(self, name, *arguments):
        pickle.dump((self._clock(), name, arguments), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def __getattr__(self, name):
        return partial(self._call, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()
