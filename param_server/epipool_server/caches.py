"""Somewhere to keep compiled code, for a read-only install that has no home."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def ensure_caches() -> None:
    """Numba, PyTensor and ArviZ all fail without one. Child processes inherit the choice."""
    home = os.path.expanduser("~")  # noqa: PTH111 - Path.home raises where there is none
    usual = os.environ.get("XDG_CACHE_HOME") or f"{home}/.cache"
    has_compile_folder = "compiledir" in os.environ.get("PYTENSOR_FLAGS", "")
    if Path(usual).is_absolute() and _is_writable(Path(usual)):
        if has_compile_folder or os.access(home, os.W_OK):
            return
    else:
        os.environ["XDG_CACHE_HOME"] = usual = tempfile.mkdtemp(prefix="epipool-cache-")
        atexit.register(shutil.rmtree, usual, ignore_errors=True)
    if not has_compile_folder:
        flags = [os.environ.get("PYTENSOR_FLAGS", ""), f"base_compiledir={usual}/pytensor"]
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
