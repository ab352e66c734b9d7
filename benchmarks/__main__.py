"""Run the benchmarks, each in a process of its own so that none warms or crowds the next."""

import argparse
import pkgutil
import subprocess
import sys
from pathlib import Path

_SUPPORT = {"__main__", "figure"}


def main() -> int:
    folder = Path(__file__).parent
    names = [
        found.name
        for found in pkgutil.iter_modules([str(folder)])
        if found.name not in _SUPPORT and not found.name.startswith("_")
    ]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(names)}; all by default")
    chosen = parser.parse_args().names or names
    for unknown in set(chosen) - set(names):
        parser.error(f"there is no benchmark called {unknown}")
    return max(
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=folder.parent).returncode
        != 0
        for name in chosen
    )


if __name__ == "__main__":
    sys.exit(main())
