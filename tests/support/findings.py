from collections.abc import Mapping
from typing import Any


def codes(diagnostics: Mapping[str, Any]) -> set[str]:
    return {each["code"] for each in diagnostics["findings"]}
