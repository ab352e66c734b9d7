"""Adds the part of `epipool_models` that phones use, which lies outside this folder."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import (  # type: ignore[import-not-found]
    BuildHookInterface,
)


class AddModels(BuildHookInterface):  # type: ignore[misc]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        # A source distribution already has them beside this file.
        folder = root if (root / "epipool_models").is_dir() else root.parent / "models"
        for path in (folder / "epipool_models").rglob("*"):
            name = path.relative_to(folder)
            if path.suffix in (".py", ".typed") and "families" not in name.parts:
                build_data["force_include"][str(path)] = name.as_posix()
