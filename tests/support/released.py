"""The released sources, taken from git history, and a phone that runs on them."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

# Oldest first. The fixtures that record the nth are named `-vn`.
RELEASES = ("b36fc17", "5f0a777")
ROOT = Path(__file__).parents[2]
_PACKAGES = ("models", "client", "param_server", "study")


def recorded(name: str, release: str) -> Path:
    """The fixture of that release. `name` has `{}` for its number."""
    return ROOT / "tests" / "fixtures" / name.format(RELEASES.index(release) + 1)


def unpack(folder: Path, release: str) -> bool:
    """Whether the history holds the release. A shallow clone's or a tarball's does not."""
    command = ["git", "-C", str(ROOT), "archive", release, *_PACKAGES]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return True


def environment(sources: Path) -> dict[str, str]:
    """For a process that imports the packages under `sources`, and not those installed."""
    return {**os.environ, "PYTHONPATH": os.pathsep.join(str(sources / p) for p in _PACKAGES)}


class PhoneProcess:
    """A `Phone` of the packages under `sources`. Results come back as plain dicts and lists."""

    def __init__(
        self,
        sources: Path,
        path: Path | None,
        url: str,
        server_key: bytes,
        clock: Callable[[], float],
        **options: object,
    ) -> None:
        self._clock = clock
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("phone_process.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment(sources),
        )
        loaded = Path(self._call("open", path, url, server_key, options))
        if not loaded.is_relative_to(sources):
            raise RuntimeError(f"the phone came from {loaded}")

    def _call(self, name: str, *arguments: object) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        pickle.dump((self._clock(), name, arguments), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()
