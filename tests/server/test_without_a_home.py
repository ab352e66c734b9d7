import os
import shutil
import subprocess
import sys

from tests.support.released import ROOT

PROGRAM = """
from epipool_server.private.compiled import compiled_field
compiled_field()
import arviz, pytensor
"""


def test_a_read_only_install_with_no_home_still_compiles(tmp_path):
    # Root can write anywhere, but nobody can make a folder where there is a file.
    package = shutil.copytree(
        ROOT / "models" / "epipool_models",
        tmp_path / "epipool_models",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "private" / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "NUMBA", "PYTENSOR"))}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=kept | {"HOME": str(home)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
